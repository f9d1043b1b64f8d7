"""The CuPy back end. Nothing here imports CuPy before it is needed."""
