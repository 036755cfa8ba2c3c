"""Counting errors, and turning the counts into thresholds, plots and a page."""
