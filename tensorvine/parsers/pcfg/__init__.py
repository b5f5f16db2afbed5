"""A treebank PCFG, in a chart that Roark, Hollingshead and Bodenstab's (2012) taggers constrain."""
