defaults:
  - _self_
  - results
  - driving
  - answers
  - specs: paper
  - risk: default
  - sweep: null

controllers: [il_full, il_partial, cbf_full, cbf_partial] # built-in names, files, or module:name
controller_args: {} # arguments for the controllers that take them, as in controller_args.k=2
weights: null # the out folder of `stlrisk train`; null is the shipped weights
rocbf: null # your clone of arobey1/RO-CBF, for rocbf_full and rocbf_partial
controller_timeout: 120 # s that a controller of yours may take to load, or for one step
episodes: 1000 # per controller; with `stop`, the most
stop: never # never; safe (once certified below or above zero); best (once one controller is left)
stop_on:
  spec: null # its name; null is the first spec
  measure: var # var, cvar or mean
  beta: null # risk level; null is the first of risk.betas
keep_traces: null # episodes: keep only this many of the worst per controller and spec; null keeps all
