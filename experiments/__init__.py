"""Benchmarks and studies that a Hydra config cannot express: python -m experiments.NAME."""
