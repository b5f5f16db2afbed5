"""Søgaard and Kuhn's (2009) linear-time parser over tags, which a tagger constrains."""
