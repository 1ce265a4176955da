"""Layouts, extractors and methods that researchers write."""
