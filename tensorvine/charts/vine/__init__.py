"""The vine chart: projective dependency parses whose arcs are no longer than k."""
