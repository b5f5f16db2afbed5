"""Lemmas for tagged words, from a treebank's lexicon and the edit scripts that it shows."""

from tensorvine.parsers.neural.lemmatizer.lexicon import Lemmatizer, LexiconCounts

__all__ = ["Lemmatizer", "LexiconCounts"]
