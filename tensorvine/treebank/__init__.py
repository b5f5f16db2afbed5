"""Sentences, their file formats and tree transforms. Nothing here imports torch."""

from tensorvine.treebank.brackets import read_brackets
from tensorvine.treebank.conllu import read_conllu
from tensorvine.treebank.documents import Document, read_documents
from tensorvine.treebank.sentences import Phrase, Sentence, Word
from tensorvine.treebank.transforms import graft, lift

__all__ = [
    "Document",
    "Phrase",
    "Sentence",
    "Word",
    "graft",
    "lift",
    "read_brackets",
    "read_conllu",
    "read_documents",
]
