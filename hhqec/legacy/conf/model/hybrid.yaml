# Retired, and kept for the commands and runs that name it.
kind: hybrid
