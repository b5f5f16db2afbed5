"""Parses a corpus in shards, on Ray."""
