"""The models that come with hhqec, each found by its module's name.

A module has `Keys`, a dataclass of its keys under `model.`, and `build(problem, keys)`. That gives a `Network` to
train, or a decoder where there is nothing to learn. It may also have `build_for_fixed_shots`.
"""
