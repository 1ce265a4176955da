"""One coordinator a file."""
