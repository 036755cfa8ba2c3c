# draw_keys holds the keys and their defaults, from hhqec/commands/draw.py. `hhqec draw --help` describes them.
defaults:
  - draw_keys
  - _self_
  - application
