"""Helpers that every package may use. None of them is public."""
