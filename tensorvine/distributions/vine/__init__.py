"""The distribution over vine parses."""
