"""Sums over all the sets of faults that explain a shot: exact where a problem is narrow, and pruned elsewhere."""
