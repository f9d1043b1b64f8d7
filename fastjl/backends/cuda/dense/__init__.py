"""Plans the kernels in kernels/cuda/dense, and the route through cuBLAS."""
