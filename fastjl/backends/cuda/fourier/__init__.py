"""Plans the kernels in kernels/cuda/fourier, and the route through cuFFT."""
