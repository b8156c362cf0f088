defaults:
  - _self_
  - output
  - risk: default

results: [] # files, folders of parts, or globs; each is an agent, unless a column names the agents
metric: [] # what to compare: a table's column, or some of the leaderboard's metrics; none is all of those, or the return
better: null # higher or lower, for a table's column
range: null # [low, high] that the metric can take, known before the data; the mean and CVaR need it
clip: false # whether a value outside the range counts as the range's end; false refuses it
routes: null # how many routes or episodes each agent should have; null takes that from the files
repetitions: null # how often each route should have been driven; null takes that from each agent's own results
first_drives: null # how many drives of each route count, from the first; null is all
group: null # the independent unit, if not the route: a column, a record's field such as town_name, file or folder
paired: null # whether equal labels are the same route for every agent; null takes them so, unless the files say otherwise
fixed_policy: false # whether rows that look like a log of training all come from one unchanging policy
copies: null # independent, if a table's rows that repeat exactly are separate episodes; null withholds the verdict
columns: {} # a table's columns for controller, episode (the route or seed) and crashed (null: none)
crash_if: [] # rows that count as the worst: NAME (not zero or empty), NAME:VALUE, "NAME:not VALUE" or "NAME:below 0.9"
ignore: [] # unused columns that neither group the rows nor tell of failures
header: null # this key and those below read a table, as for `stlrisk score`
sheet: null
decimal: null
encoding: null
relabel: []
skip_rows: []
