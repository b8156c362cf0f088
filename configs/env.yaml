# The overrides of make_env.
defaults:
  - _self_
  - scenario: double_left_turn
  - sim: stub
  - specs: paper

seed: 0 # a whole number, 0 or more; reset(seed=...) replaces it
spec_file: null # a YAML file of named formulas, in place of `specs`
formula: null # one formula, in place of `specs`
clip: null # [low, high] range of robustness, in the formula's units, for every spec
params: {} # new values for the specs' parameters, as in params.limit=2
until: null # strict, half_open or closed; null is strict
