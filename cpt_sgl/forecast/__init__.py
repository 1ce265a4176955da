"""What a planned run will cost: the real coordinator, played on assumed lengths."""
