# The data set of the paper, with an optimiser that brings its network to convergence.
samples: 100000
batch_size: 1000
epochs: 300
lr: 0.02
