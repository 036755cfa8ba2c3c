# metrics.jsonl in the run folder, which every logger writes.
name: local
