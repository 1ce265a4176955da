"""Datasets, answers and metrics."""
