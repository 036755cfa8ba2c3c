defaults:
  - _self_
  - logger: local

stats: runs
out: report
count: errors
p_key: p
d_key: d
