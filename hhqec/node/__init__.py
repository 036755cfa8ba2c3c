"""The machine that hhqec runs on: what it is, whether it gives right results, and how fast."""
