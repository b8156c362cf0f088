"""`stlrisk stress`: search for failures that are too rare for a run to meet, or drive those again."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

from stlrisk.risk.rare.splitting import LEAST_BUDGET
from stlrisk.sim.simulator import SteeredEpisodes
from stlrisk.sim.system import System

from .. import console
from ..driving.backend import Backend
from ..driving.jobs import Lineup
from ..driving.resources import Resources
from ..driving.searches import Found, Searcher, drive_again
from ..errors import InputError
from ..judging.explanations import episode_table
from ..judging.margins import score_batch
from ..judging.runs import Judge
from ..judging.search_results import Searched, judge_search, judged_as_a_run
from ..planning.plan import Plan, Planner
from ..planning.simulators import stored_view
from ..reporting import terminal, tracking
from ..reporting.stress_page import stress_page
from ..settings.overrides import Override
from ..settings.request import Controllers, Nested, PathLike, request_for
from ..storage.files import write_atomically, write_csv
from ..storage.folder import new_path
from ..storage.formats import SEARCH_METHOD, reopen_unknown_ends
from ..storage.search_folder import KEPT, SearchFolder
from .results import FolderResult, may_keep_nothing
from .stored_run import StoredRun

_ONLY_FOR_RUNS = ("stop", "stop_on", "keep_traces", "sweep")
_OF_ONE_COMMAND = ("out", "workers", "cluster", "tracking", "experiment", "replay", "episodes")
_MOST_DRAWS = 300_000_000
"""Held in memory at once, over all the episodes of a budget."""


@may_keep_nothing
def stress(
    *arguments: str,
    controllers: Controllers | None = None,
    env: Any = None,
    rollout: Any = None,
    system: System | None = None,
    sim: Nested = None,
    scenario: Nested = None,
    formula: str | None = None,
    specs: str | Mapping[str, Any] | None = None,
    clip: Sequence[float] | None = None,
    risk: Nested = None,
    episodes: int | None = None,
    seed: int | None = None,
    spec: str | Sequence[str] | None = None,
    out: PathLike | Literal[False] | None = None,
    **keys: Any,
) -> FolderResult:
    """Do what `stlrisk stress` does: estimate how often each controller fails a spec, however rarely that is.

    It takes the keywords of `run`, with `episodes` as the budget for each controller and spec. `spec` chooses the spec,
    and `replay=FOLDER` drives an earlier search's failures again instead.

    Returns:
        The folder, which also has the tables `stress` and `failures`, or `replay`, as attributes.

    >>> stress(controllers=["il_full"], episodes=40000, out="search").failures  # doctest: +SKIP
    """
    request = request_for(**locals())
    given = request.overrides
    for key, _ in given:
        if key.partition(".")[0] in _ONLY_FOR_RUNS:
            raise InputError(f"{key} is for `stlrisk run`; a search spends its whole budget, so leave it out")
    replayed = next((each.text() for each in given if each.key == "replay"), None)
    search = _finished_search(Path(str(replayed)).expanduser()) if replayed else None
    if search:
        given = _as_in_the_search(search, given)
    with Resources() as resources:
        plan = Planner(resources.workplace(), request.controllers, request.simulator_objects).plan(given, "stress")
        for note in plan.notes:
            console.note(note)
        return FolderResult(_replay(plan, search, resources) if search else _search(plan, given, resources))


def _search(plan: Plan, given: Sequence[Override], resources: Resources) -> Path:
    config = plan.config
    _check_budget(plan)
    identity = plan.identity(budget=config.episodes, method=SEARCH_METHOD)
    folder = SearchFolder(new_path(config.out), "search", identity, controllers=plan.controllers, find_view=stored_view)
    folder.check()
    tracker = tracking.connect(config)
    with folder.locked():
        # Drive
        folder.manifest.overrides = {key: value for key, value in given if key not in _OF_ONE_COMMAND}
        with Backend(plan.simulator, config, resources) as backend:
            _begin(plan, folder, backend)
            follows_each_way = folder.manifest.methods.follows_each_way
            scorers = {spec.name: partial(score_batch, plan.scorer([spec]), follows_each_way) for spec in plan.specs}
            found = Searcher(_lineup(plan), scorers, follows_each_way, backend, folder).run(KEPT)

        # Judge
        results, warnings = _judged_as_a_run(plan, folder, found)
        verdict = judge_search(folder, results, list(StoredRun(folder, plan.specs, config).cases()), warnings)

        # Store
        write_csv(folder.path / "stress.csv", verdict.table)
        write_csv(folder.path / "failures.csv", verdict.failures)
        folder.manifest.notes = list(verdict.warnings)
        folder.finish()

        # Report
        write_atomically(folder.path / "report.html", stress_page(verdict))
        terminal.search_summary(verdict)
        if tracker:
            tracker.log(tracking.search_entry(folder.path, folder.manifest, verdict), folder.path)
    terminal.where(folder.path, tracker)
    return folder.path


def _replay(plan: Plan, search: SearchFolder, resources: Resources) -> Path:
    config = plan.config
    for key in plan.simulator.identity:
        if key != "sim" and search.manifest.identity.differences(plan.identity(), within=key):
            raise InputError(f"the failures in {search.path} belong to its own {key}; leave the {key} keys out")
    failures = search.failures(plan.controllers, [spec.name for spec in plan.specs], min(config.episodes, KEPT))
    identity = plan.identity(search=search.manifest.id)
    folder = SearchFolder(new_path(config.out), "replay", identity, controllers=plan.controllers, find_view=stored_view)
    with folder.locked():
        with Backend(plan.simulator, config, resources) as backend:
            _begin(plan, folder, backend)
            driven = folder.store().blocks()
            missing = {block: points for block, points in failures.items() if block not in driven}
            drive_again(_lineup(plan), missing, backend, folder)
        cases = [case.verdict() for case in StoredRun(folder, plan.specs, config).cases()]
        write_csv(folder.path / "replay.csv", episode_table(cases))
        folder.finish()
    console.say(f"\nThe failures of {search.path}, driven again on {folder.origin}:")
    console.table(
        ["controller", "spec", "episode", "outcome"],
        [(case.controller, case.spec.name, str(case.episode), case.sentence) for case in cases],
    )
    for warning in _judged_as_a_run(plan, folder, [])[1]:
        console.say(warning)
    console.say(
        f"They were picked, so their share says nothing. To watch the worst: stlrisk explain traces={folder.path}"
    )
    return folder.path


def _finished_search(path: Path) -> SearchFolder:
    folder = SearchFolder.find(path)
    if folder is None or folder.manifest.command != "search" or not folder.manifest.complete:
        raise InputError(f"replay={path} is not the out folder of a finished `stlrisk stress`")
    return folder


def _as_in_the_search(search: SearchFolder, given: Sequence[Override]) -> list[Override]:
    """Put the search's own settings under those that are given. Another simulator takes none of the stub's."""
    dropped = ("sim", "sim.car") if any(each.key == "sim" for each in given) else ()
    earlier = {key: value for key, value in search.manifest.overrides.items() if key not in dropped}
    return [Override(*item) for item in (earlier | dict(given)).items()]


def _check_budget(plan: Plan) -> None:
    plan.simulator.refuse_search()
    budget = plan.config.episodes
    most = _MOST_DRAWS // (max(1, sum(map(plan.simulator.noise_size, plan.controllers))) * len(plan.specs))
    if not LEAST_BUDGET <= budget <= most:
        fewer = "search fewer controllers or specs at once, or shorten the episodes, to allow more"
        raise InputError(f"episodes must be between {LEAST_BUDGET} and {most:,} here, not {budget:,}; {fewer}")


def _begin(plan: Plan, folder: SearchFolder, backend: Backend) -> None:
    backend.preflight()
    if plan.config.early_end:
        reopen_unknown_ends(folder.manifest)
    folder.begin_driving(plan.simulator, plan.config.answers, plan.resolved)
    console.say_how_to_resume(folder.path)


def _lineup(plan: Plan) -> Lineup:
    return Lineup(plan.controllers, plan.config.seed, plan.config.episodes)


def _searched(plan: Plan, folder: SearchFolder, judge: Judge, found: Found) -> Searched:
    """Add to what a search found all that is said beside it. The judge is that of its spec alone."""
    controller = plan.controllers[found.controller]
    points = found.finding.failures.points
    failures = SteeredEpisodes(range(len(points.seeds)), plan.config.seed, *points)
    objection = judge.objection(controller.name, found.plain) if found.plain else None
    return Searched(
        controller=controller.name,
        spec=plan.specs[found.spec],
        noise_plots=plan.simulator.noise_plots(controller, failures) if failures.numbers else [],
        finding=found.finding,
        plain=found.plain,
        is_steered=plan.simulator.noise_size(controller) > 0,
        delta=plan.config.risk.delta,
        withheld=folder.manifest.controllers.withheld.get(controller.name) or objection,
    )


def _judged_as_a_run(plan: Plan, folder: SearchFolder, results: list[Found]) -> tuple[list[Searched], list[str]]:
    """Apply a run's doubts to the results, and return them with all that a run would warn of.

    That is judged by the plain episodes, or by the stored ones where there are no others.
    """
    judged: list[Searched] = []
    lines = []
    for spec in plan.specs:
        stored = StoredRun(folder, [spec], plan.config)
        own = [_searched(plan, folder, stored.judge, each) for each in results if plan.specs[each.spec] is spec]
        plain = {each.controller: each.plain for each in own if each.plain}
        found = plain | stored.scores([name for name in plan.names if name not in plain])
        analysis = stored.judge.analysis({name: found[name] for name in plan.names if name in found})
        own, warnings = judged_as_a_run(analysis, own)
        judged += own
        lines += warnings
    return judged, list(dict.fromkeys(lines))
