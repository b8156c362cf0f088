"""What `stlrisk --help` and `stlrisk COMMAND --help` print. The routes are those of the README."""

OVERVIEW = """\
usage: stlrisk COMMAND [KEY=VALUE ...]

Which of your driving controllers is least risky, and how sure can you be?

Start from what you have:
  a controller       stlrisk run 'controllers=[mine.py:steer,stanley]'
  a simulator        stlrisk run sim=gym sim.env=my_env.py:make 'controllers=[ppo.zip]' 'formula=G(gap >= 2)'
  logs               stlrisk score traces=drives.csv 'formula=G(speed <= 30)' 'clip=[-5,5]'
  benchmark results  stlrisk compare 'results=[uniad.json,vad.json]'
  the paper          stlrisk reproduce

Commands:
  run        drive controllers through the same random episodes, and rank them by risk
  score      rank from your logs, or from a finished run, without driving
  compare    say whether a gap between benchmark results is real
  reproduce  test the paper's conclusions, one by one
  stress     search for failures that are too rare for a run to meet
  explain    show when and why an episode failed
  region     find the starts from which a controller is proved to fail rarely
  train      train the built-in controllers again
  example    work through one of the paper's two small examples
  check      test your CARLA server before a long run

`stlrisk COMMAND --help` has examples and the main keys. `stlrisk --version` prints the version.
"""

COMMANDS = {
    "run": """\
usage: stlrisk run [-m] [KEY=VALUE ...]

Drive controllers through the same random episodes, score each episode against your requirements, and rank the
controllers by risk. With no keys, it ranks the paper's four controllers on the built-in simulator.

If you have a controller (docs/controllers.md, docs/models.md):
  stlrisk run 'controllers=[mine.py:steer,mine.onnx,stanley]'

If you have a simulator (docs/simulators.md, docs/carla.md):
  stlrisk run sim=gym sim.env=my_env.py:make 'controllers=[ppo.zip]' 'formula=G(gap >= 2)'
  stlrisk run sim=function sim.rollout=lab.py:drive 'controllers=[v1,v2]' 'formula=G(gap >= 2)'
  stlrisk run sim=carla 'sim.servers=[127.0.0.1:2000]'

To try several values of a key, add -m or --multirun (docs/sweeps.md):
  stlrisk run -m scenario.noise.std=0.01,0.03,0.1

Main keys (docs/running.md):
  controllers=[A,B]  built-in names, FILE.py:NAME, or model files
  formula=TEXT       the requirement; G(x <= 2) means "x is always at most 2" (docs/specs.md)
  spec_file=FILE     several named requirements, in place of the paper's five
  clip=[LOW,HIGH]    limits on the margin by which an episode meets the requirement; the mean and CVaR need them
  episodes=1000      for each controller
  stop=safe|best     end early, once each is proved safe or unsafe, or once one is proved best
  scenario=NAME      the course: double_left_turn, right_turns, s_bend or straight (docs/scenarios.md)
  sweep=NAME         a ready-made sweep: noise, start_range, scenarios, speed or friction
  risk.delta=0.01    the chance that an interval misses
  seed=0             chooses the episodes
  workers=N          processes that drive; cluster=ADDRESS uses a Dask cluster
  out=DIR            where results go; give the same folder again to resume or extend
""",
    "score": """\
usage: stlrisk score traces=PATH [KEY=VALUE ...]

Rank controllers from drives that are already recorded. A log is a table with a row for each time step.

If you have logs (docs/logs.md):
  stlrisk score traces=drives.csv 'formula=G(speed <= 30)' 'clip=[-5,5]'

If you have a finished run, and another requirement:
  stlrisk score traces=results 'formula=G(abs(c_e) <= 1.5)'

Without a controller column, each folder is a controller. If your table has one row for each episode, use
`stlrisk compare`.

Main keys:
  traces=PATH          a log, a folder or pattern of logs, or the out folder of a run
  formula=TEXT         the requirement, over your columns; G(x <= 2) means "x is always at most 2" (docs/specs.md)
  spec_file=FILE       several named requirements
  clip=[LOW,HIGH]      limits on the margin by which an episode meets the requirement; the mean and CVaR need them
  columns.NAME=COLUMN  which of your columns is t, episode, controller, crashed or a signal
  time_unit=ms         the unit of t, if it is not seconds
  paired=true          episodes with the same label met the same conditions under every controller
  early_end=crash      what an episode that stops well short of the rest is: crash or arrival
  out=DIR              where results go
""",
    "compare": """\
usage: stlrisk compare results=[A,B] [KEY=VALUE ...]

Say whether a gap between agents is real, from results that have one row or record for each route or episode.

If you have benchmark results from a CARLA leaderboard or Bench2Drive (docs/compare.md):
  stlrisk compare 'results=[uniad.json,vad.json,mine/]'

If you have any other table of episodes:
  stlrisk compare results=episodes.csv metric=min_gap better=higher 'range=[0,10]' columns.controller=agent

If your table has one row for each time step, use `stlrisk score`.

Main keys:
  results=[A,B]              files, or folders of parts; each is an agent, unless a column names the agents
  metric=NAME                what to compare: a column, or one of the leaderboard's metrics
  better=higher|lower        which way is good, for a column
  range=[LOW,HIGH]           the values that it can take, known before the data; the mean needs it
  routes=220                 how many routes each agent should have; a missing one counts as the worst
  group=COLUMN               what is independent, if not the route, such as the training seed
  columns.controller=COLUMN  the column that names the agents
  out=DIR                    where results go
""",
    "reproduce": """\
usage: stlrisk reproduce [KEY=VALUE ...]

Repeat the paper's study in its authors' set-up, and say which of its conclusions hold.
It takes a few minutes, and needs torch.

If you have the paper (docs/paper.md):
  stlrisk reproduce
  stlrisk reproduce rocbf=RO-CBF

Main keys:
  rocbf=PATH         your clone of arobey1/RO-CBF, which adds the authors' own barrier controllers
  episodes=1000      for each controller and variant
  training_seeds=10  imitation networks of each kind to train
  sim=carla          also run the main comparison on your CARLA server (docs/carla.md)
  out=DIR            where results go; give the same folder again to resume
""",
    "stress": """\
usage: stlrisk stress [KEY=VALUE ...]

Search for failures that are too rare for a run to meet, and estimate their chance. An estimate is no guarantee.

If you have a controller that passes every episode of a run (docs/failures.md):
  stlrisk stress 'controllers=[mine.py:steer]' out=search
  stlrisk explain traces=search

Main keys, beside those of `stlrisk run` for controllers, simulators and requirements:
  episodes=10000  the most to drive, for each controller and requirement
  spec=NAME       the requirement to break, several as [a,b], or all; the default is the first
  replay=DIR      drive a finished search's failures again, for example with sim=carla
  out=DIR         where results go; give the same folder again to resume
""",
    "explain": """\
usage: stlrisk explain traces=PATH [KEY=VALUE ...]

Say when and why the worst episode failed, or how near it came, and write a page that plays it.

If you have a run or a search (docs/failures.md):
  stlrisk explain traces=results controller=il_full spec=phi4

If you have logs:
  stlrisk explain traces=drives.csv 'formula=G(speed <= 30)'

Main keys, beside those of `stlrisk score`:
  controller=NAME  look only at this controller
  spec=NAME        look only at this requirement
  episode=N        explain this episode, and not the worst
  film=false       do not drive a Gymnasium episode again for its pictures
  out=DIR          where the page goes
""",
    "region": """\
usage: stlrisk region traces=PATH [KEY=VALUE ...]

Find a region of starts from which a controller is proved to fail rarely. The promise is about the average over the
region, and not about each start in it. Nothing is driven.

If you have a run or logs in which a controller fails from some starts (docs/region.md):
  stlrisk region traces=results 'over=[c_e,theta_e]' max_failure=0.01

Main keys, beside those of `stlrisk score`:
  over=[A,B]        one to three signals, whose first values are the start
  max_failure=0.01  the chance of failure to prove
  out=DIR           where results go
""",
    "train": """\
usage: stlrisk train [KEY=VALUE ...]

Record an expert's drives, and train the paper's four controllers on them. Trained ones ship with stlrisk, so you need
this only for another car or course.

If you want weights of your own (docs/models.md):
  stlrisk train out=my_weights
  stlrisk run weights=my_weights

Main keys:
  scenario=NAME  the course to train on (docs/scenarios.md)
  sim.car=NAME   audi_a2, tesla_model3 or kinematic
  seed=0         chooses the drives and the first weights
  out=DIR        where the weights go
""",
    "example": """\
usage: stlrisk example NAME [KEY=VALUE ...]

Work through one of the paper's two small examples, with its figures beside ours.

If you have the paper (docs/paper.md):
  stlrisk example rc_circuit
  stlrisk example delivery_robot

Main keys:
  episodes=N  how many random cases to draw; the default is the paper's
  seed=0      chooses them
  out=DIR     where results go
""",
    "check": """\
usage: stlrisk check [KEY=VALUE ...]

Test that your CARLA server behaves as stlrisk expects, before you spend episodes on it. It loads Town06, which
clears the server if another map is loaded.

If you have a server (docs/carla.md):
  stlrisk check 'sim.servers=[127.0.0.1:2000]'

If you have a drive recorded on CARLA, to see how well the built-in simulator predicts it:
  stlrisk check traces=drive.csv

Main keys:
  sim.servers=[HOST:PORT]  your servers
  sim.python=PATH          the interpreter that has the carla package, if it is not this one
  traces=FILE              a recorded drive; no server is then needed
  out=DIR                  where results go
""",
}


def help_for(command: str) -> str:
    """The help of a command, or the overview if there is no such command."""
    if command not in COMMANDS:
        return OVERVIEW
    return f"{COMMANDS[command]}\n`stlrisk {command} --cfg` prints every key. The docs folder is in stlrisk's source.\n"
