defaults:
  - run
  - _self_

episodes: 10000 # the budget, for each controller and spec; with `replay`, the most failures of each to drive again
spec: null # the spec to break, or several as [a,b], or all; null is the first
replay: null # the folder of a search, whose failures are driven again instead, as on sim=carla
