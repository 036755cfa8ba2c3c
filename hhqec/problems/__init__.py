"""Problems, which say what faults happen and what each one flips, and their samplers."""
