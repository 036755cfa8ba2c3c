"""Decoders that need no training. Each module has one `build(problem)`, found by its name."""
