"""Searches that are not differentiable, and that serve only the parsers. They run on the CPU."""
