"""Plans the kernel in kernels/cuda/sparse."""
