"""Collaborative Parallel Thinking. Start with `coordinator`."""
