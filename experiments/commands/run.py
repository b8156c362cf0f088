"""`stlrisk run`: simulate, score, report, log."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stlrisk.sim import Course

from ..driving.backend import Backend
from ..driving.cluster import Clusters
from ..driving.collect import Collector
from ..driving.plan import Plan, make_plan
from ..errors import InputError
from ..judging.analysis import Analysis
from ..report import terminal, tracking
from ..report.run_page import write_report
from ..report.tables import Evidence, Result, origin, retry_notes, write_tables
from ..settings import overrides
from ..settings.compose import flatten
from ..storage.folder import Folder, new_path
from ..storage.traces import Store


def run(*arguments: str) -> Result:
    """Do what `stlrisk run` does, with the same overrides: `run("episodes=200", "controllers=[expert]")`."""
    given = overrides.parse(arguments)
    if any(override.key == "sweep" for override in given):
        raise InputError("a named sweep has several points; call sweep() instead of run()")
    plan = make_plan(given)
    folder = plan.folder(new_path(plan.config.out))
    folder.check()
    tracker = tracking.connect(plan.config)
    with Clusters() as clusters, folder.locked():
        analysis = execute(plan, folder, clusters)
        terminal.summary(
            analysis, origin(folder.manifest), [n for n in folder.manifest["notes"] if n not in plan.notes]
        )
        if tracker:
            tracker.log(tracking.comparison(folder, analysis, f"run {folder.path.resolve().name}"))
    terminal.where(folder.path, tracker)
    return Result(folder.path, analysis.table)


def make_backend(plan: Plan, clusters: Clusters) -> Backend:
    return Backend(plan.setting, plan.config, clusters, all(source.kind == "builtin" for source in plan.sources))


def execute(
    plan: Plan, folder: Folder, clusters: Clusters, donors: Sequence[tuple[Plan, Path]] = (), announce: bool = True
) -> Analysis:
    """Bring a locked folder to completion."""
    for note in plan.notes:
        terminal.note(note)
    backend = make_backend(plan, clusters)
    with backend.session():
        if not folder.manifest.get("episodes"):  # a folder that failed preflight stays free for a corrected command
            backend.preflight()
        folder.begin(
            plan.resolved | {"out": str(folder.path)},
            simulator=plan.setting.simulator,
            weights={source.name: source.hashes for source in plan.sources},
            first_look=plan.looks.first if plan.looks else None,
            papers=[s.name for s in plan.sources if s.kind == "builtin" and plan.paper_scenario],
            warnings=plan.warnings,
        )
        if announce:
            terminal.say(f"Saving to {folder.path}; to resume, repeat the command with out={folder.path}")
        scores, endings = Collector(plan, folder, backend, donors).collect()
    analysis = Analysis(plan.specs, scores, plan.config.risk, paired=True, looks=plan.looks)
    notes = [*endings, *plan.notes, *retry_notes(folder.manifest), *analysis.notes()]
    write_tables(folder.path, analysis)
    write_report(
        folder.path, stored_evidence(folder.path, folder.manifest, analysis, notes, plan.setting.scenario.course)
    )
    folder.update(complete=True, driven={name: len(s) for name, s in scores.items()}, notes=notes)
    return analysis


def stored_evidence(
    path: Path, manifest: dict[str, Any], analysis: Analysis, notes: list[str], course: Course | None
) -> Evidence:
    store, names = Store(path), manifest["identity"]["controllers"]
    settings = flatten({key: manifest["identity"][key] for key in ("sim", "seed", "scenario", "digests")})
    papers = tuple(manifest["papers"])
    return Evidence(
        analysis,
        origin(manifest),
        notes,
        lambda name, wanted: store.episodes(names.index(name), wanted),
        course,
        settings=settings,
        papers=papers,
    )
