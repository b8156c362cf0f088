defaults:
  - _self_
  - output
  - sim: stub
  - training: default

rocbf: null # your clone of arobey1/RO-CBF, which holds the authors' barriers; null runs what it can without them
weights: null # the out folder of `stlrisk train`, for the comparison on CARLA; null is the shipped weights
episodes: 1000 # per controller and variant
seed: 0 # a whole number, 0 or more
training_seeds: 10 # imitation networks of each kind to train
workers: null # processes that drive; 1 is a single thread, and null a few threads in this process
cluster: null # the address of a Dask scheduler, as in tcp://HOST:8786
