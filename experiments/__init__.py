"""The commands as functions, for notebooks and scripts. Each takes the command's keys as keywords."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .commands.check import check
    from .commands.compare import compare
    from .commands.example import example
    from .commands.explain import explain
    from .commands.notebook import load_controller, load_scenario
    from .commands.region import RegionResult, region
    from .commands.reproduce import reproduce
    from .commands.results import Result, load
    from .commands.run import run
    from .commands.score import score
    from .commands.stress import stress
    from .commands.sweep import sweep
    from .commands.train import train
    from .environment.making import make_env
    from .errors import InputError

__all__ = [
    "InputError",
    "RegionResult",
    "Result",
    "check",
    "compare",
    "example",
    "explain",
    "load",
    "load_controller",
    "load_scenario",
    "make_env",
    "region",
    "reproduce",
    "run",
    "score",
    "stress",
    "sweep",
    "train",
]

_HOMES = {  # any other name is a command, in the module of that name
    "InputError": "errors",
    "RegionResult": "commands.region",
    "Result": "commands.results",
    "load": "commands.results",
    "load_controller": "commands.notebook",
    "load_scenario": "commands.notebook",
    "make_env": "environment.making",
}


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that the command line starts at once."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _HOMES.get(name, f"commands.{name}")
    return getattr(import_module(f".{home}", __name__), name)
