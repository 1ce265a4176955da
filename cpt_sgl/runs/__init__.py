"""Many problems: scheduling, the run folder and resume."""
