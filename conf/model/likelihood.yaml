kind: likelihood
