"""A neural span CRF that scores only the cells that its boundary tags leave open."""

from tensorvine.parsers.spans.parser import SpansParser

PARSER = SpansParser
