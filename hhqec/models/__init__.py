"""Networks: what training and decoding need from one, the built-in ones, and those of users."""
