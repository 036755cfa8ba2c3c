defaults:
  - _self_
  - logger: local

stats: runs
out: report
count: errors
p_key: p
d_key: d
per: shot
rounds_key: rounds
observables: null
ignore: []
where: []
max_plots: 40
