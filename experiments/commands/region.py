"""`stlrisk region`: from which starts each controller is proved to fail rarely, without simulating."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

from stlrisk.risk.errors import suggestion
from stlrisk.risk.region.grid import MOST_SIGNALS
from stlrisk.sim.errors import require

from ..errors import InputError
from ..judging.regions import judge_regions
from ..planning.recorded import settings_for_traces
from ..reporting import terminal, tracking
from ..reporting.region_page import print_regions, region_page
from ..reporting.region_tables import RegionResult, region_result
from ..settings.request import Frames, PathLike, request_for
from ..settings.score_config import ScoreConfig
from ..settings.specs import as_config, load_specs
from ..shared.manifest import Identity
from ..shared.verdict import RegionVerdict
from ..storage.files import write_atomically, write_csv
from ..storage.folder import Folder, new_path
from ..storage.run_folder import RunFolder
from .results import may_keep_nothing
from .stored_run import StoredRun
from .user_logs import score_logs

_NO_SIGNALS = ("t", "crashed", "episode", "controller")


@dataclass(frozen=True, kw_only=True)
class _Config(ScoreConfig):
    over: tuple[str, ...] | None
    max_failure: float
    seed: int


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
    return region_result(folder.path, regions)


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
