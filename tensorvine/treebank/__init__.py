"""Sentences, their file formats and tree transforms. Nothing here imports torch."""

from tensorvine.treebank.conllu import read_conllu
from tensorvine.treebank.sentences import Sentence, Word
from tensorvine.treebank.transforms import graft, lift

__all__ = ["Sentence", "Word", "graft", "lift", "read_conllu"]
