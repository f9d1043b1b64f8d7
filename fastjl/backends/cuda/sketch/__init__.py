"""Plans the kernels in kernels/cuda/sketch."""
