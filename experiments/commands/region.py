"""`stlrisk region`: from which starts each controller is proved to fail rarely, without simulating."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stlrisk.risk.arrays import real_array
from stlrisk.risk.errors import suggestion
from stlrisk.risk.region.certify import Region
from stlrisk.risk.region.grid import MOST_SIGNALS
from stlrisk.sim.errors import require

from ..errors import InputError
from ..judging.regions import judge_regions
from ..planning.recorded import settings_for_traces
from ..reporting import terminal, tracking
from ..reporting.region_page import print_regions, region_page
from ..settings.config import ScoreConfig
from ..settings.request import Frames, PathLike, request_for
from ..settings.specs import as_config, load_specs
from ..shared.manifest import Identity
from ..shared.verdict import RegionVerdict
from ..storage.files import write_atomically, write_csv
from ..storage.folder import Folder, new_path
from ..storage.run_folder import RunFolder
from .results import for_a_notebook, may_keep_nothing, page_in
from .stored_run import StoredRun
from .user_logs import score_logs

_NO_SIGNALS = ("t", "crashed", "episode", "controller")


@dataclass(frozen=True, kw_only=True)
class _Config(ScoreConfig):
    over: tuple[str, ...] | None
    max_failure: float
    seed: int


@dataclass(frozen=True, eq=False)
class RegionResult:
    """What `region` returns. A notebook shows its report.

    Attributes:
        folder: where the report and the tables are.
        over: the signals that a start consists of.
        cells: region.csv.
        shares: shares.csv.
    """

    folder: Path
    over: tuple[str, ...]
    cells: pd.DataFrame
    shares: pd.DataFrame
    _regions: Mapping[str, Mapping[str, Region | None]] = field(repr=False)  # by controller and spec
    _page: str = field(default="", repr=False)

    def _repr_html_(self) -> str | None:
        return for_a_notebook(self._page)

    def contains(self, start: Mapping[str, ArrayLike], controller: str | None = None, spec: str | None = None) -> Any:
        """Whether a start lies in a controller's region for a spec.

        The promise is about the average over the region, under the distribution of starts that the episodes had, and
        not about each point. A start with a NaN is outside, and so is any start of a controller without a verdict.

        Args:
            start: a number for each signal in `over`, or an array of them. Other signals are ignored.
            controller: may be left out if there is only one.
            spec: likewise.

        Returns:
            A bool, or an array of them.
        """
        by_spec = self._regions[_chosen("controller", controller, self._regions)]
        region = by_spec[_chosen("spec", spec, by_spec)]
        if missing := [name for name in self.over if name not in start]:
            raise InputError(f"the start lacks {missing[0]}; give a value for each of {', '.join(self.over)}")
        columns = np.broadcast_arrays(*(real_array(start[name], name) for name in self.over))
        points = np.column_stack([column.ravel() for column in columns])
        is_inside = region.contains(points) if region else np.zeros(len(points), bool)
        return is_inside.reshape(columns[0].shape) if columns[0].ndim else bool(is_inside[0])


def _chosen(kind: str, name: str | None, names: Iterable[str]) -> str:
    known = list(names)
    if name is None and len(known) > 1:
        raise InputError(f"say which {kind} is meant: {', '.join(known)}")
    if name not in (None, *known):
        raise InputError(f"there is no {kind} {name!r}. {suggestion(str(name), known)}")
    return known[0] if name is None else name


@may_keep_nothing
def region(
    *arguments: str,
    traces: PathLike | Frames | None = None,
    over: Sequence[str] | None = None,
    max_failure: float | None = None,
    formula: str | None = None,
    out: PathLike | Literal[False] | None = None,
    **keys: Any,
) -> RegionResult:
    """Do what `stlrisk region` does: find the starts from which each controller is proved to fail rarely.

    An episode that starts in a region fails with chance at most `max_failure`. The promise is about the average over
    the region, under the same distribution of starts, and not about each point.

    It takes the keywords of `score`. `over` names the signals that make a start.

    Returns:
        A `RegionResult`, whose `contains` says whether a start is inside.

    >>> found = region(traces="results", over=["c_e", "theta_e"], max_failure=0.01)  # doctest: +SKIP
    >>> found.contains({"c_e": 0.3, "theta_e": -0.1}, "il_full", "phi1")  # doctest: +SKIP
    True
    """
    request = request_for(**locals())
    data, config, run = settings_for_traces("region", _Config, request)
    require(1e-9 <= config.max_failure < 1, "max_failure", config.max_failure, "a chance below 1, such as 0.01 for 1%")
    require(config.seed >= 0, "seed", config.seed, "0 or more")
    if run:
        run.require_fair_sample()
    over = _start_signals(config.over, run)
    specs = load_specs(config)
    tracker = tracking.connect(config, wait=False)

    evidence = StoredRun(run, specs, config).rescored(over) if run else score_logs(specs, config, over, request.frames)
    regions = judge_regions(evidence, over, config.max_failure, config.seed)

    tables = {"region.csv": regions.cells, "shares.csv": regions.shares}
    folder = Folder(new_path(config.out), "region", _identity(config, regions), outputs=list(tables))
    with folder.locked():
        folder.manifest.simulator.name = run.layout.name if run else "logs"
        folder.manifest.notes = [regions.reading, *regions.promise, *regions.all_warnings, *regions.notes]
        folder.begin(data | {"over": list(over), "specs": as_config(specs)})
        for name, table in tables.items():
            write_csv(folder.path / name, table)
        write_atomically(folder.path / "report.html", region_page(regions))
        folder.finish()
        print_regions(regions)
        if tracker:
            tracker.log(tracking.region_entry(folder.path, folder.manifest, regions), folder.path)
    terminal.where(folder.path, tracker)
    return _result(folder.path, regions)


def _start_signals(given: tuple[str, ...] | None, run: RunFolder | None) -> tuple[str, ...]:
    """Check the signals that `over` names, or take the simulator's own."""
    if given is None and run and run.view.start_signals:
        return run.view.start_signals
    if not given:
        choice = (
            f" Choose from: {', '.join(run.layout.signals)}."
            if run
            else " Logs have no default, and `traces` names no run's folder."
        )
        raise InputError(f"say which signals make an episode's start, as in 'over=[offset,speed]'.{choice}")
    require(len(set(given)) == len(given) <= MOST_SIGNALS, "over", list(given), "one to three different signals")
    for name in given:
        if name in _NO_SIGNALS:
            raise InputError(f"{name} does not say where an episode starts; take it out of `over`")
        if run and name not in run.layout.signals:
            raise InputError(f"the run has no signal {name!r} for `over`. {suggestion(name, run.layout.signals)}")
    return given


def _identity(config: _Config, regions: RegionVerdict) -> Identity:
    digest = hashlib.sha256(repr(list(regions.controllers)).encode())
    for each in regions.found:
        digest.update(each.starts.tobytes() + each.robustness.tobytes())
    settings = {
        "traces": config.traces,
        "over": list(regions.over),
        "max_failure": config.max_failure,
        "risk": asdict(config.risk),
        "until": config.until,
    }
    if config.seed:  # a folder from before there was a seed may be made again
        settings["seed"] = config.seed
    return Identity(settings | as_config(regions.specs) | {"data": digest.hexdigest()})


def _result(folder: Path, verdict: RegionVerdict) -> RegionResult:
    found = {(each.controller, each.spec.name): each.region for each in verdict.found}
    by_name = {
        name: {spec.name: found.get((name, spec.name)) for spec in verdict.specs} for name in verdict.controllers
    }
    return RegionResult(folder, tuple(verdict.over), verdict.cells, verdict.shares, by_name, page_in(folder))
