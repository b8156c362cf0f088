name: function # your own function that runs one episode
rollout: null # FILE.py:NAME of drive(controller, seed, **kwargs), which returns t and the signals
kwargs: {} # arguments for it, as in sim.kwargs.NAME=VALUE
dt: null # s from one sample to the next; null takes it from t
crashed: null # the signal that marks a crash, or terminated (any end before sim.duration), or never; null is crashed
duration: null # s from the first sample to the last, in an episode that runs until its time is up
seeds: null # [low, high], both included, if the seed is a scenario's number; null is any below 2**31
late_signals: [] # signals that only some episodes give
drop: [] # signals to leave out
extra_files: [] # patterns of more files that the simulator needs, such as those that compiled code reads
drift: 0.01 # the share of a signal's range by which a replay may differ without counting as dependent
python: null # the interpreter to run it in, 3.7 or newer; null is this one
timeout: 3600 # s to wait for one episode
retries: 2 # times that one episode is run again after a simulator failure
