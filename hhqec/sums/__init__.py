"""Sums over all the sets of faults that explain a shot.

The exact sum is maximum-likelihood decoding, for narrow problems. The pruned sum is a beam search that comes near it on
wider ones.
"""
