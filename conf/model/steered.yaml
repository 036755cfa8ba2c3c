kind: steered
