# The data set of the paper, with a stronger optimiser, until the validation loss stops falling.
samples: 100000
batch_size: 1000
converge: true
lr: 0.02
steps: 30000
validations: 120
patience: 6
