"""What the commands do, from typed settings to the files in a folder. Nothing here knows about Hydra."""
