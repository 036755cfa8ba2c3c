"""Any decoder by its name or its path, also for sinter. Nothing here needs Lightning, Hydra or W&B."""
