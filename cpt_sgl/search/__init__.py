"""One problem in progress: its branches, their prompts, and the rules of a round."""
