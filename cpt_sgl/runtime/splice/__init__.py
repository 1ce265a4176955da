"""Grafting cached notes into a branch's cached history."""
