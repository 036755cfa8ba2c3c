"""The networks that come with hhqec. Each module has one `build(problem, config)`, found by its name."""
