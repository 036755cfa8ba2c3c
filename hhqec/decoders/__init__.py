"""Decoders map detectors to predicted observable flips. None needs Lightning, Hydra or W&B."""
