"""Whether a run will work on this machine, and whether its numbers can be trusted."""
