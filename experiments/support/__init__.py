"""Tiny models and scripted parts, for the benchmarks and the tests."""
