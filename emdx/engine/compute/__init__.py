"""Where and how arrays are computed: NumPy or JAX, row blocks, threads and devices."""
