"""The run folder: reading, writing, resuming and grading again. Nothing here runs a model."""
