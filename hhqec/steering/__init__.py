"""A sum over faults whose odds a network sets for each shot: the sum, and the layout of its faults in rounds."""
