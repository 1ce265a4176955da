"""What the requests of a decode step have in common, for the kernels of any device."""
