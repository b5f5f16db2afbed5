"""Eisner and Smith's (2005) split bilexical grammars over tags."""

from tensorvine.parsers.vine.parser import VineParser

PARSER = VineParser
