"""The distribution over binary trees of spans."""
