name: gym # your own Gymnasium environment
env: null # an id, as in CartPole-v1 or highway_env:merge-v0, or FILE.py:FACTORY
kwargs: {} # arguments for it, as in sim.kwargs.NAME=VALUE
dt: null # s that one step takes; null is the environment's dt
signals: null # FILE.py:NAME of a function f(env, obs, info) that returns a dict of more signals
crashed: null # the signal that marks a crash, or terminated, or never; null is crashed in info
max_steps: null # an episode's time is up after this many steps; null leaves that to the environment
seeds: null # [low, high], both included, if the seed is a scenario's number; null is any below 2**31
late_signals: [] # signals that only some episodes give
drop: [] # signals to leave out
extra_files: [] # patterns of more files that the simulator needs, such as those that compiled code reads
drift: 0.01 # the share of a signal's range by which a replay may differ without counting as dependent
python: null # the interpreter to run it in, 3.7 or newer; null is this one
timeout: 300 # s to wait for it to start, to reset or to step
retries: 2 # times that one episode is run again after a simulator failure
