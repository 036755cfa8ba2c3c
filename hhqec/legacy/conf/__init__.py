"""The retired choices of `model=`, on Hydra's search path."""
