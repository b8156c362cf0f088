defaults:
  - _self_
  - log_files
  - results
  - specs: paper
  - risk: default

traces: null # a finished run, a log file, a folder or a glob
time: auto # auto; discrete (insist on even sampling); continuous (use the timestamps exactly)
paired: false # whether episodes with the same label met the same conditions under every controller
early_end: null # what an episode that stops well short of the rest is: crash or arrival; null withholds the verdict
copies: null # episodes that are copies up to rounding: drop (count each once) or independent; null withholds the verdict
