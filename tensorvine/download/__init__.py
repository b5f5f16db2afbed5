"""Fetches Universal Dependencies treebanks into a cache."""
