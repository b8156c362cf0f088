defaults:
  - score
  - _self_

controller: null # each of these three narrows the choice; the episode with the least robustness is explained
episode: null
spec: null
film: true # whether to drive the episode again for pictures, in a Gymnasium environment that can render
