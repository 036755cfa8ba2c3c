name: wandb
project: hhqec
entity: null
group: null     # the sweep
offline: false
