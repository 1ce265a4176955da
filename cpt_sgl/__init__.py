"""Collaborative Parallel Thinking on SGLang."""
