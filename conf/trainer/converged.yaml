# The data set of the paper, with a stronger optimiser and long training.
samples: 100000
batch_size: 1000
epochs: 300
lr: 0.02
