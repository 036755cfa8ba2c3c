kind: ffnn
