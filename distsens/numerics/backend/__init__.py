"""What the arithmetic runs on: NumPy or JAX, and the machine's cores and memory."""
