"""Kong, Rush and Smith's (2015) converter of dependency trees into phrase structure."""

from tensorvine.parsers.phrases.parser import PhrasesParser

PARSER = PhrasesParser
