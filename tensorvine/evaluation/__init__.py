"""Scores a model, or a file of parses, against gold trees."""
