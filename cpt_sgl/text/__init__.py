"""Text and tokens, which every other package needs."""
