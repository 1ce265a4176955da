"""Whether two answers are equal. Start with `equality`."""
