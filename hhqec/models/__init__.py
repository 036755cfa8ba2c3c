"""The networks. Each module has one `build(problem, config)`, found by its name."""
