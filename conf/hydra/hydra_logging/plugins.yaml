# Launchers and sweepers report on standard error. Other libraries' logging stays as it is.
version: 1
disable_existing_loggers: false
root: null
handlers:
  console:
    class: logging.StreamHandler
loggers:
  hydra_plugins:
    level: INFO
    handlers: [console]
    propagate: false
