"""What every other folder may use: errors, files, typed settings, compiled kernels and the hardware."""
