kind: classical
