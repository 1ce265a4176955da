"""`server.cpu_weights=int8`: compiled kernels, and the layers and attention that call them."""
