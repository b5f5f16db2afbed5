"""What compiled code shares, whichever chart, search or encoder it serves."""
