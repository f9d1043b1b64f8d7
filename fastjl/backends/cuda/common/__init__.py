"""What the kernels' planners share: the device, compilation, launches and memory."""
