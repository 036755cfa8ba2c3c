decoder: null
out: null
