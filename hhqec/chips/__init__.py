"""IBM's chips: their calibrations, the code's place on them, and the experiment that runs there."""
