"""What serves only the files and runs of earlier releases. Nothing imports it until one of those asks for it.

A module named after a model's kind has `Keys` and `build`, as those in `models/builtin/` do.
"""
