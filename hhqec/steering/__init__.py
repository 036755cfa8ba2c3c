"""A sum over faults whose odds a network sets: the sum, its faults by round, and the rates that leaks raise."""
