# Under tensorboard/ in the run's folder. Needs the package tensorboard.
name: tensorboard
