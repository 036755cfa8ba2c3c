"""Counts of errors: taking them, their intervals, and their files and tables."""
