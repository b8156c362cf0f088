defaults:
  - score
  - _self_

over: null # one to three signals, read at each episode's first sample; null is the simulator's own, for a car [c_e,theta_e]
max_failure: 0.01 # the chance of failure to prove, on average over the region
seed: 0 # of the shuffle that picks the episodes which shape the region; choose it before you look at a result
