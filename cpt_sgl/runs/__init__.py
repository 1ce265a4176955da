"""Running a method on a server: set-up, one problem, a dataset, or questions as they come."""
