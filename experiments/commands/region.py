"""`stlrisk region`: from which starts each controller is proved to fail rarely, without simulating."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from stlrisk.risk.errors import suggestion
from stlrisk.risk.region.grid import MOST_SIGNALS
from stlrisk.sim.errors import require

from ..errors import InputError
from ..judging.evidence import Evidence
from ..judging.regions import Regions, find_regions
from ..judging.runs import Judge
from ..planning.recorded import settings_for_traces
from ..reporting import terminal, tracking
from ..reporting.region_page import print_regions, write_region_report
from ..reporting.region_tables import TABLES, RegionResult, write_region_tables
from ..reporting.tracking import LONGEST_VALUE, Entry, safe_key
from ..settings.request import Frames, PathLike, request_for
from ..settings.score_config import ScoreConfig
from ..settings.specs import as_config, load_specs
from ..shared.manifest import Identity
from ..storage.folder import Folder, new_path
from ..storage.run_folder import RunFolder
from .results import may_keep_nothing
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

    if run:
        judge = Judge(run, specs, config)
        evidence = judge.evidence(judge.analysis(judge.rescore(over), over))
    else:
        evidence = score_logs(specs, config, over, request.frames)
    regions = find_regions(evidence.analysis, over, config.max_failure, config.seed)
    about_var = evidence.analysis.notes()
    evidence = replace(evidence, notes=[*(note for note in evidence.notes if note not in about_var), *regions.notes()])

    folder = Folder(new_path(config.out), "region", _identity(config, regions), outputs=TABLES)
    with folder.locked():
        warnings = list(dict.fromkeys(line for spec in specs for line in regions.warnings(spec)))
        folder.manifest.simulator.name = run.layout.name if run else "logs"
        folder.manifest.notes = [evidence.reading, *regions.promise(), *warnings, *evidence.notes]
        folder.begin(data | {"over": list(over), "specs": as_config(specs)})
        result = write_region_tables(folder.path, regions)
        write_region_report(folder.path, regions, evidence)
        folder.finish()
        print_regions(regions, evidence)
        if tracker:
            tracker.log(_entry(folder, regions, evidence, warnings), folder.path)
    terminal.where(folder.path, tracker)
    return result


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


def _identity(config: _Config, regions: Regions) -> Identity:
    digest = hashlib.sha256(repr(list(regions.analysis.scores)).encode())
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
    return Identity(settings | as_config(regions.analysis.specs) | {"data": digest.hexdigest()})


def _entry(folder: Folder, regions: Regions, evidence: Evidence, warnings: list[str]) -> Entry:
    """Describe the result as an MLflow run, with a child for each controller that has the shares of its regions."""
    manifest = folder.manifest
    params = manifest.identity.flattened() | {"simulator": manifest.simulator.name}
    tags = {"read": evidence.reading, "promise": " ".join(regions.promise())}
    if warnings:
        tags["warnings"] = "\n".join(warnings)[:LONGEST_VALUE]
    children = []
    for index, name in enumerate(regions.analysis.scores):
        metrics = [
            (f"{safe_key(each.spec.name)}/region_share/{side}", value, 0)
            for each in regions.found
            if each.controller == name
            for side, value in each.region.share._asdict().items()
        ]
        own = params | {"controller": name}
        children.append(Entry(key=f"{manifest.id}-{index}", name=name, params=own, metrics=metrics, tags=tags))
    artifacts = [folder.path / file for file in ("report.html", *TABLES, "config.yaml", "manifest.json")]
    name = f"region {folder.path.resolve().name}"
    return Entry(key=manifest.id, name=name, params=params, tags=tags, artifacts=artifacts, children=children)
