"""The `stlrisk` command. It imports the rest only when needed, so that --help is instant."""

import gc
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from difflib import get_close_matches

_COMMANDS = ("run", "reproduce", "stress", "explain", "train", "score", "compare", "region", "example", "check")
_TRACKED = ("run", "reproduce", "stress", "train", "score", "compare", "region")
_HELP = """\
usage: stlrisk COMMAND [-m] [KEY=VALUE ...]

Which controller is least risky for a temporal logic requirement, and how sure can you be?

commands:
  run        simulate, score, report and log; with no keys, the paper's four controllers on the stub
  reproduce  the paper's study in its authors' set-up; rocbf=PATH adds their own barriers
  stress     search for failures that are too rare for a run to meet
  explain    when and why an episode passed or failed: traces=PATH
  train      collect expert drives and train the built-in controllers
  score      score a finished run or your own logs: traces=PATH
  compare    is the gap real? for leaderboard JSON, or any table of episodes: results=[a.json,b.json,parts/]
  region     from which starts each controller is proved to fail rarely: traces=PATH over=[A,B] max_failure=0.01
  example    one of the paper's worked examples: rc_circuit or delivery_robot
  check      test your CARLA server, or with traces=FILE see how well the stub predicts a drive on one

options:
  -m, --multirun  with run, sweep over comma-separated values
  --cfg           print every key of the command with its value, and stop
  --version

common keys:
  out=DIR  episodes=1000  seed=0  stop=safe|best  workers=N  cluster=ADDRESS
  controllers=[il_full,cbf_full,mine.onnx,mine.py:steer]
  sim=gym sim.env=ID|FILE.py:FACTORY  sim=function sim.rollout=FILE.py:NAME  sim.kwargs.NAME=VALUE
  sim=stub|carla  sim.servers=[HOST:PORT]  scenario=s_bend  scenario.noise.std=0.05
  sim.car=audi_a2|tesla_model3|kinematic  scenario.speed_kmh=20  scenario.tire_friction=3.5
  spec_file=FILE.yaml  'formula=G(abs(c_e) <= 2)'  clip=[-1,2]
  risk.delta=0.01  risk.betas=[0.85,0.9,0.95]  sweep=noise|start_range|scenarios|speed|friction

keys of compare:
  metric=NAME  better=higher|lower  range=[0,10]  routes=220  group=COLUMN  columns.controller=COLUMN
"""


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if not arguments or {"-h", "--help"} & set(arguments):
        print(_HELP, end="")
        return 0 if arguments else 2
    if arguments == ["--version"]:
        from importlib.metadata import version

        print(f"stlrisk {version('stlrisk')}")
        return 0
    command, *rest = arguments
    if command not in _COMMANDS:
        close = get_close_matches(command, _COMMANDS, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(_COMMANDS)}."
        print(f"error: unknown command {command!r}. {hint}", file=sys.stderr)
        return 2
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # a scheduler's stop is as clean as Ctrl-C
    try:
        return _report_errors(command, rest)
    except KeyboardInterrupt:
        print(
            "\ninterrupted; what was finished is saved, and the same command with the same out resumes", file=sys.stderr
        )
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)


def console() -> int:
    """Run `main` as the installed `stlrisk` program."""
    gc.set_threshold(100_000)  # the libraries' many objects live to the end, so collect rarely, and not at exit
    with _preloading(sys.argv[1:]):
        status = main()
    gc.freeze()
    return status


def _preloading(arguments: list[str]) -> AbstractContextManager[None]:
    """Start loading MLflow in the background, if the command looks as if it will log."""
    if not arguments or arguments[0] not in _TRACKED or {"-h", "--help", "--cfg", "tracking=false"} & set(arguments):
        return nullcontext()
    from .tracking.background import preloading

    return preloading()


def _report_errors(command: str, arguments: list[str]) -> int:
    from .console import plain
    from .errors import EXPECTED, explain

    try:
        _dispatch(command, arguments)
    except EXPECTED as error:
        if os.environ.get("STLRISK_DEBUG"):
            raise
        print(f"error: {plain(explain(error))}", file=sys.stderr)
        return 1
    return 0


def _dispatch(command: str, arguments: list[str]) -> None:
    import yaml

    from stlrisk import experiments

    from .errors import InputError
    from .settings.compose import compose, refuse_unknown_keys
    from .settings.overrides import parse

    flags = {argument for argument in arguments if argument.startswith("-")}
    keys = [argument for argument in arguments if argument not in flags]
    if unknown := flags - {"--cfg", *(("-m", "--multirun") if command == "run" else ())}:
        raise InputError(f"`stlrisk {command}` has no option {min(unknown)}; settings are KEY=VALUE, as in --help")
    overrides = parse(key for key in keys if "=" in key)
    if "--cfg" in flags:
        print(yaml.safe_dump(compose(command, overrides), sort_keys=False), end="")
        return
    refuse_unknown_keys(command, overrides)
    if flags or (command == "run" and any(override.key == "sweep" for override in overrides)):
        experiments.sweep(*keys)
    else:
        getattr(experiments, command)(*keys)
