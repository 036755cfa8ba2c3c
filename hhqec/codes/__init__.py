"""The heavy-hexagon code: its lattice, its gauge classes and its flag circuit."""
