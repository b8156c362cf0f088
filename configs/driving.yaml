defaults:
  - scenario: double_left_turn
  - sim: stub
  - _self_

seed: 0 # a whole number, 0 or more
workers: null # processes that drive; 1 is a single thread, and null a few threads in this process
cluster: null # the address of a Dask scheduler, as in tcp://HOST:8786
