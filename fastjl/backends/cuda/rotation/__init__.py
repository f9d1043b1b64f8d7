"""The kernels of `fastjl.rotation`."""
