"""Thresholds, pictures and pages, made from counts."""
