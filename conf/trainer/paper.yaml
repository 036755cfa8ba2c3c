# The recipe of the paper, as written.
samples: 100000
batch_size: 10000
epochs: 1000
optimizer: sgd
schedule: constant
lr: 0.01
