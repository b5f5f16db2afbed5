"""Raw text to sentences, by a model that is learned from a treebank's own text."""

from tensorvine.tokenizer.examples import TokenizerExamples
from tensorvine.tokenizer.network import Tokenizer
from tensorvine.tokenizer.segmenting import Run, tokenize

__all__ = ["Run", "Tokenizer", "TokenizerExamples", "tokenize"]
