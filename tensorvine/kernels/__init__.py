"""The tools that kernels are written with, whichever chart, search or encoder they serve."""
