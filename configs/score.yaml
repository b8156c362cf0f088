defaults:
  - _self_
  - log_files
  - answers
  - results
  - specs: paper
  - risk: default

traces: null # a finished run, a log file, a folder or a glob
time: auto # auto; discrete (insist on even sampling); continuous (use the timestamps exactly)
paired: false # whether episodes with the same label met the same conditions under every controller
