defaults:
  - _self_
  - log_files
  - scenario: double_left_turn
  - sim: carla

out: null # folder for check.csv and its picture; null is a new one under outputs/
traces: null # a drive recorded on CARLA, to replay on the stub's sim.car; null checks the live server
crash_if: [] # this key and the next are as for `stlrisk score`
ignore: []
