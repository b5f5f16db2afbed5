"""What the Triton kernels of every chart share: compilation, launches, scratch and arithmetic."""
