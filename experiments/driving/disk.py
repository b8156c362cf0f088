"""Whether what a command is about to write will fit."""

import shutil
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError
from ..storage.traces import Store
from .jobs import block_size_for
from .plan import Plan

BYTES_PER_SAMPLE = 45
"""Measured on the stub's traces, which compress least."""
_BYTES_PER_SCORE = 45  # a row of robustness.csv
_BYTES_PER_FILE = 4096


def bytes_needed(plan: Plan, path: Path, episodes: int, controllers: Iterable[int], traces: bool = True) -> int:
    """To bring these controllers to `episodes`. Without `traces`, those are linked from another folder."""
    config = plan.config
    stored = Store(path).blocks(scored=bool(config.keep_traces))
    total = 0
    for index in controllers:
        have = sum(block.stop - block.start for block in stored if block.controller == index)
        missing = max(0, episodes - have)
        if missing:
            total += episodes * len(plan.specs) * _BYTES_PER_SCORE
            total += missing // block_size_for(plan.venue, plan.sources[index]) * _BYTES_PER_FILE
        if traces:
            kept = min(missing, len(plan.specs) * config.keep_traces) if config.keep_traces else missing
            total += kept * plan.venue.scenario.samples * BYTES_PER_SAMPLE
    return total


def bytes_at_least(plan: Plan, path: Path, traces: bool = True) -> int:
    """What a run is sure to write. One that may stop early asks again before each look."""
    episodes = min(plan.config.episodes, plan.first_look or plan.config.episodes)
    return bytes_needed(plan, path, episodes, range(len(plan.sources)), traces)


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
