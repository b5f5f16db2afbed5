"""Eisner and Smith's (2005) split bilexical grammars over tags."""
