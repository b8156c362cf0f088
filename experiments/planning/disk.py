"""Whether what a command is about to write will fit."""

import shutil
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError
from ..storage.traces import blocks_in
from .plan import Plan

BYTES_PER_VALUE = 45 / 8
"""Of one signal at one sample. On the stub it is a little less for steering alone, and more with pedals."""
_BYTES_PER_SCORE = 45  # a row of robustness.csv
_BYTES_PER_FILE = 4096


def bytes_needed(plan: Plan, path: Path, episodes: int, controllers: Iterable[int], traces: bool = True) -> int:
    """Estimate what bringing these controllers to `episodes` writes. Without `traces`, those are only linked."""
    config = plan.config
    layout = plan.simulator.layout
    stored = blocks_in(path / ("scores" if config.keep_traces else "traces"))
    total = 0
    for index in controllers:
        have = sum(len(block.episodes) for block in stored if block.controller == index)
        missing = max(0, episodes - have)
        if missing:
            total += episodes * len(plan.specs) * _BYTES_PER_SCORE
            total += missing // plan.simulator.batch_size(plan.controllers[index]) * _BYTES_PER_FILE
        if traces:
            kept = min(missing, len(plan.specs) * config.keep_traces) if config.keep_traces else missing
            total += round(kept * (layout.samples or 1) * len(layout.signals) * BYTES_PER_VALUE)
    return total


def bytes_at_least(plan: Plan, path: Path, traces: bool = True) -> int:
    """Estimate what a run is sure to write. One that may stop early asks again before each look."""
    episodes = min(plan.config.episodes, plan.first_look or plan.config.episodes)
    return bytes_needed(plan, path, episodes, range(len(plan.controllers)), traces)


def require_room(path: Path, needed: int, savings: str = "fewer episodes or keep_traces=20") -> None:
    nearest = next(folder for folder in (path.absolute(), *path.absolute().parents) if folder.exists())
    free = shutil.disk_usage(nearest).free
    if needed > free:
        raise InputError(
            f"this needs about {_size(needed)} in {path}, and the disk has {_size(free)} free. Free some space, or use "
            f"a new out on a larger disk or with {savings}"
        )


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
