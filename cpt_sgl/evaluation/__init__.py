"""Answers, votes and metrics."""
