"""CYK over a sparse grammar, in a chart that a mask or a band constrains."""
