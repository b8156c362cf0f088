"""`stlrisk stress`: search for failures that are too rare for a run to meet, or drive those again."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from stlrisk.risk.errors import suggestion
from stlrisk.risk.rare.splitting import LEAST_BUDGET
from stlrisk.sim import Controller
from stlrisk.sim.draws import normal_count

from .. import console, tracking
from ..driving.backend import Backend
from ..driving.execution import with_controllers
from ..driving.plan import Plan, Planner
from ..driving.replays import drive_again, replay_jobs
from ..driving.resources import Resources
from ..driving.searches import Searcher
from ..errors import InputError
from ..judging import verdicts
from ..judging.explanations import Case
from ..judging.scores import Scores
from ..judging.search_results import CAUTION, Searched, doubts, stress_table
from ..report import terminal
from ..report.stress_page import write_stress_report
from ..settings import overrides
from ..settings.compose import compose, flatten
from ..settings.controllers import check_named
from ..settings.overrides import Override, split_commas
from ..settings.specs import Spec
from ..storage.files import write_csv
from ..storage.folder import new_path
from ..storage.manifest import Manifest, read_manifest
from ..storage.search_folder import KEPT, METHOD, SearchFolder
from ..storage.stored_episodes import save_course, stored_cases, stored_scores
from ..storage.stored_run import analysis_of, origin_of

_OWN_KEYS = ("spec", "replay")
_ONLY_FOR_RUNS = ("stop", "stop_on", "keep_traces", "sweep")
_OF_ONE_COMMAND = ("out", "workers", "cluster", "tracking", "experiment", "replay", "episodes")
_MOST_DRAWS = 300_000_000
"""Held in memory at once, over all the episodes of a budget."""


def stress(*arguments: str, controllers: Mapping[str, Controller] | None = None) -> Path:
    """Do what `stlrisk stress` does: estimate how often each controller fails a spec, however rarely that is.

    Args:
        arguments: the overrides of `run`, each "KEY=VALUE", with "episodes=" as the budget for each controller and
            spec. "spec=" chooses the spec, and "replay=DIR" drives an earlier search's failures again instead.
        controllers: functions or classes of yours, as for `run`.

    Returns:
        The folder, with stress.csv, or with replay.csv.

    >>> stress("controllers=[il_full]", "episodes=40000", "out=search")  # doctest: +SKIP
    """
    given = overrides.parse(arguments)
    for key, _ in given:
        if key.partition(".")[0] in _ONLY_FOR_RUNS:
            raise InputError(f"{key} is for `stlrisk run`; a search spends its whole budget, so leave it out")
    search = next((Path(str(each.text())).expanduser() for each in given if each.key == "replay" and each.text()), None)
    found = _finished_search(search) if search else None
    if found:
        given = _as_in_the_search(found, given)
    data = compose("stress", given)
    with Resources() as resources:
        settings = [each for each in given if each.key not in (*_OWN_KEYS, "episodes")]
        plan = Planner(resources.hosts(), check_named(controllers)).plan(
            [*settings, Override("episodes", str(data["episodes"]))], partial(_chosen_specs, data["spec"])
        )
        if search and found:
            return _replay(plan, data, search, found, resources)
        return _search(plan, data, given, resources)


def _finished_search(path: Path) -> Manifest:
    manifest = read_manifest(path)
    if manifest is None or manifest.command != "search" or not manifest.complete:
        raise InputError(f"replay={path} is not the out folder of a finished `stlrisk stress`")
    return manifest


def _as_in_the_search(found: Manifest, given: Sequence[Override]) -> list[Override]:
    """The search's own settings, under those that are given. Another simulator takes none of the stub's."""
    changes_simulator = any(each.key == "sim" for each in given)
    earlier = {
        key: value for key, value in found.overrides.items() if not (changes_simulator and key in ("sim", "sim.car"))
    }
    return [Override(*item) for item in (earlier | dict(given)).items()]


def _chosen_specs(wanted: str | None, specs: Sequence[Spec]) -> list[Spec]:
    by_name = {spec.name: spec for spec in specs}
    names = [specs[0].name] if wanted is None else [wanted]
    if wanted is not None and wanted not in by_name:
        names = list(by_name) if wanted == "all" else split_commas(wanted.removeprefix("[").removesuffix("]"))
    for name in names:
        if name not in by_name:
            raise InputError(f"there is no spec {name!r}. {suggestion(name, by_name)}")
    return [by_name[name] for name in dict.fromkeys(names)]


def _begin(plan: Plan, folder: SearchFolder, data: dict[str, Any], backend: Backend, manifest: Manifest) -> None:
    for note in plan.notes:
        console.note(note)
    backend.preflight()
    folder.begin(data | {"specs": plan.resolved["specs"]}, with_controllers(plan, manifest))
    if not plan.config.scenario.course.is_of_arcs:
        save_course(folder.path, plan.venue.scenario.course)
    console.say(f"Saving to {folder.path}; to resume, repeat the command with out={folder.path}")


def _search(plan: Plan, data: dict[str, Any], given: Sequence[Override], resources: Resources) -> Path:
    config, scenario = plan.config, plan.venue.scenario
    if plan.venue.carla:
        raise InputError(
            "a search is too long for CARLA; search on the stub, and then add replay=ITS_OUT with sim=carla"
        )
    most = _MOST_DRAWS // (normal_count(scenario) * len(plan.sources) * len(plan.specs))
    if not LEAST_BUDGET <= config.episodes <= most:
        fewer = "search fewer controllers or specs at once, or shorten scenario.duration, to allow more"
        raise InputError(f"episodes must be between {LEAST_BUDGET} and {most:,} here, not {config.episodes:,}; {fewer}")
    identity = plan.identity | {"budget": config.episodes, "method": METHOD}
    folder = SearchFolder(new_path(config.out), "search", identity, plan.sources)
    folder.check()
    tracker = tracking.connect(config)
    backend = Backend(plan.venue, config, resources)
    with folder.locked():
        with backend.session():
            typed = {key: value for key, value in given if key not in _OF_ONE_COMMAND}
            _begin(plan, folder, data, backend, replace(folder.manifest, overrides=typed))
            results = Searcher(plan, folder, backend).run()
        failed = {(each.controller, each.spec.name) for each in results if each.finding.failures.scores.size}
        kept = list(stored_cases(folder.path, folder.manifest, plan.specs, config.until))
        failures = [case for case in kept if (case.controller, case.spec.name) in failed]
        origin = origin_of(folder.manifest)
        spent = max(each.finding.spent for each in results)
        read = f"Each search drove up to {spent} episodes of {scenario.duration:g} s, at a step of {scenario.dt:g} s."
        closest = [case for case in kept if (case.controller, case.spec.name) not in failed]
        own = [*(text for each in results for text in each.warnings()), *doubts(closest)]
        cautions = [*_warnings_of_a_run(plan, folder, results), *(f"Warning: {text}" for text in own)]
        write_csv(folder.path / "stress.csv", stress_table(results))
        write_csv(folder.path / "failures.csv", _table(failures))
        write_stress_report(folder.path, results, failures, origin, read, cautions)
        folder.save(replace(folder.manifest, complete=True, notes=cautions))
        terminal.search_summary(results, origin, read, cautions)
        if tracker:
            tracker.log(_entry(folder, results), folder.path)
    terminal.where(folder.path, tracker)
    return folder.path


def _warnings_of_a_run(plan: Plan, folder: SearchFolder, results: Sequence[Searched] = ()) -> list[str]:
    """All that `run` would warn of, judged by the plain episodes, or by the stored ones where there are no others."""
    plain = {(each.spec.name, each.controller): each.plain for each in results}
    lines = []
    for spec in plan.specs:
        scores: dict[str, Scores] = {}
        for name in (source.name for source in plan.sources):
            own = plain.get((spec.name, name))
            if own := own or stored_scores(folder.path, folder.manifest, spec, plan.config.until, name):
                scores[name] = own
        lines += verdicts.warnings(analysis_of(folder.manifest, [spec], scores, plan.config.risk, plan.caveats), spec)
    return list(dict.fromkeys(lines))


def _replay(plan: Plan, data: dict[str, Any], search: Path, found: Manifest, resources: Resources) -> Path:
    config = plan.config
    jobs = replay_jobs(plan, search, found, min(config.episodes, KEPT))
    folder = SearchFolder(new_path(config.out), "replay", plan.identity | {"search": found.id}, plan.sources)
    backend = Backend(plan.venue, config, resources)
    with folder.locked():
        with backend.session():
            _begin(plan, folder, data, backend, folder.manifest)
            drive_again(jobs, folder, backend)
        cases = list(stored_cases(folder.path, folder.manifest, plan.specs, config.until))
        write_csv(folder.path / "replay.csv", _table(cases))
        folder.finish()
    console.say(f"\nThe failures of {search}, driven again on {origin_of(folder.manifest)}:")
    console.table(
        ["controller", "spec", "episode", "outcome"],
        [(c.controller, c.spec.name, str(c.episode), c.sentence()) for c in cases],
    )
    for warning in _warnings_of_a_run(plan, folder):
        console.say(warning)
    console.say(
        f"They were picked, so their share says nothing. To watch the worst: stlrisk explain traces={folder.path}"
    )
    return folder.path


def _table(cases: Sequence[Case]) -> pd.DataFrame:
    rows = [(case.controller, case.spec.name, case.episode, case.robustness, case.sentence()) for case in cases]
    return pd.DataFrame(rows, columns=["controller", "spec", "episode", "robustness", "explanation"])


def _entry(folder: SearchFolder, results: Sequence[Searched]) -> tracking.Entry:
    manifest = folder.manifest
    params = flatten(manifest.identity) | {"simulator": manifest.simulator}
    metrics: dict[str, list[tuple[str, float, int]]] = {}
    for each in results:
        values = {"closest": each.closest, "episodes": float(each.finding.spent), "proven_upper": each.proven}
        if each.interval:
            values |= dict(zip(("estimate", "lower", "upper"), each.interval, strict=True))
        stem = f"{tracking.safe_key(each.spec.name)}/failure"
        metrics.setdefault(each.controller, []).extend((f"{stem}/{name}", value, 0) for name, value in values.items())
    tags = {"warnings": "\n".join([CAUTION, *manifest.notes])[: tracking.LONGEST_VALUE]}
    children = [
        tracking.Entry(
            key=f"{manifest.id}-{index}", name=name, params=params | {"controller": name}, metrics=own, tags=tags
        )
        for index, (name, own) in enumerate(metrics.items())
    ]
    files = [folder.path / name for name in ("report.html", "stress.csv", "failures.csv")]
    name = f"stress {folder.path.resolve().name}"
    return tracking.Entry(key=manifest.id, name=name, params=params, tags=tags, artifacts=files, children=children)
