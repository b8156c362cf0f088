defaults:
  - _self_
  - results
  - specs: paper
  - risk: default

traces: null # a finished run, a log file, a folder or a glob
columns: {} # names for columns, as in 'columns.speed=speed(m/s)'; also t, episode, controller and crashed (null: none)
time: auto # auto; discrete (insist on even sampling); continuous (use the timestamps exactly)
time_unit: null # of numeric times: s, ms, us, ns, min, h or d; null reads the header, or else takes seconds
sort_rows: false # whether an episode whose time starts again is one drive with its rows out of order
decimal: null # the decimal mark, "." or ","; null detects it
encoding: null # of text files, as in cp1251; null detects UTF-8, UTF-16 and UTF-32, or else takes cp1252
paired: false # whether episodes with the same label met the same conditions under every controller
