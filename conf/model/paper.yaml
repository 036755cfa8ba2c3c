# The network of the paper: its layer sizes and its head.
kind: ffnn
size: paper
head: bits
