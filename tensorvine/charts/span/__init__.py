"""The span chart: binary trees that score the sum of their labelled spans."""
