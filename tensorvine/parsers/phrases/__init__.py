"""Kong, Rush and Smith's (2015) converter of dependency trees into phrase structure."""
