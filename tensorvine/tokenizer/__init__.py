"""Raw text to sentences, by a model that is learned from a treebank's own text."""

from tensorvine.tokenizer.examples import TokenizerExamples
from tensorvine.tokenizer.network import Tokenizer
from tensorvine.tokenizer.objective import TokenizerObjective
from tensorvine.tokenizer.segmenting import Choose, Run, segment

__all__ = ["Choose", "Run", "Tokenizer", "TokenizerExamples", "TokenizerObjective", "segment"]
