"""Models: the networks, ours and users', and the choice of one for a problem."""
