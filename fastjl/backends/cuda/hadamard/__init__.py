"""Plans the kernels in kernels/cuda/hadamard."""
