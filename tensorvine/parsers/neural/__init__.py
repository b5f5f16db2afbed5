"""A tagger and a labelled vine CRF on one encoder, with a tokenizer for raw text."""

from tensorvine.parsers.neural.parser import NeuralParser

PARSER = NeuralParser
