"""Matching graphs, and matching with new edge weights on every shot."""
