"""Files of shots: reading, writing and choosing among them."""
