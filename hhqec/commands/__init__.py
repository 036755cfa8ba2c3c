"""The commands, as Hydra applications: each reads its keys into typed settings, and hands them on."""
