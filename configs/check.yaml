defaults:
  - _self_
  - log_files
  - scenario: double_left_turn
  - sim: carla

out: null # folder for check.csv and its picture; null is a new one under outputs/
traces: null # a drive recorded on CARLA, to replay on the stub's sim.car; null checks the live server
