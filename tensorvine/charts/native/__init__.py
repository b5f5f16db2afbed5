"""What the CPU kernels of every chart share: SIMD values, arithmetic, compilation and threads."""
