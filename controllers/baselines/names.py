"""The baselines as built-in controllers."""

from importlib import import_module
from pathlib import Path

from stlrisk.sim import Controller

from ..source import Source

BASELINES = ("pure_pursuit", "stanley", "lqr")


def baseline_source(name: str) -> Source:
    """Its code is part of its digest, so a run folder never mixes two versions."""
    path = Path(__file__).with_name(f"{name}.py")
    return Source(name, "builtin", name, {path.name: path.read_bytes()})


def load_baseline(source: Source) -> Controller:
    steer: Controller = import_module(f".{source.entry}", __package__).steer
    return steer
