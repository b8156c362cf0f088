"""`stlrisk explain`: when and why one episode passed or failed a spec."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from stlrisk.risk.errors import suggestion

from .. import console
from ..errors import InputError
from ..judging import verdicts
from ..judging.caveats import Caveat
from ..judging.evidence import reading
from ..judging.explanations import Case, cases_in
from ..judging.scores import RUN_SIGNALS
from ..judging.spec_fit import EACH_EPISODE, check_fit
from ..report import terminal
from ..report.episode_page import write_episode_page
from ..settings import overrides
from ..settings.compose import compose
from ..settings.schema import build
from ..settings.score_config import ScoreConfig
from ..settings.specs import Spec, as_config, check_signals, load_specs
from ..storage.folder import Folder, new_path
from ..storage.manifest import read_manifest
from ..storage.recorded import StoredRun, find_run, score_files, with_runs_defaults
from ..storage.stored_episodes import course_line, stored_cases, stored_scores
from ..storage.stored_run import analysis_of, duration_of, origin_of


@dataclass(frozen=True, kw_only=True)
class _Config(ScoreConfig):
    controller: str | None
    episode: str | None
    spec: str | None


def explain(*arguments: str) -> Path:
    """Do what `stlrisk explain` does: print why an episode passed or failed, and write a page that plays it.

    Args:
        arguments: the command's overrides, each "KEY=VALUE". "traces=PATH" names a run, a search or your logs, and
            "controller=", "episode=" and "spec=" narrow the choice. The least robust episode that is left is taken.

    Returns:
        The folder, with report.html.

    >>> explain("traces=results", "spec=phi4")  # doctest: +SKIP
    """
    given = overrides.parse(arguments)
    data = compose("explain", given)
    stored = _stored_at(data["traces"])
    if stored:
        data = with_runs_defaults(data, stored.manifest, {override.key for override in given})
    config = build(_Config, data)
    specs = _chosen_specs(load_specs(config), config.spec)
    if stored:
        scenario = stored.manifest.identity["scenario"]
        check_signals(specs, RUN_SIGNALS)
        caveats = [
            each
            for spec in specs
            for each in check_fit(spec, duration_of(stored.manifest), scenario["dt"], config.until, EACH_EPISODE)
        ]
        _check_controller(config.controller, stored.manifest.identity["controllers"])
        case = _worst(stored_cases(*stored, specs, config.until, config.controller), config)
        origin = origin_of(stored.manifest)
        read = reading([1], [duration_of(stored.manifest)], f"a time step of {scenario['dt']:g} s")
        cautions = _warnings(stored, case, config, caveats)
    else:
        evidence = score_files(specs, config)
        _check_controller(config.controller, evidence.analysis.scores)
        case = _worst(cases_in(evidence), config)
        origin = evidence.origin
        read = evidence.reading
        cautions = verdicts.warnings(evidence.analysis, case.spec)

    folder = Folder(new_path(config.out), "explanation", {})
    with folder.locked():
        folder.begin(data | {"specs": as_config(specs)})
        course = course_line(*stored) if stored else None
        write_episode_page(folder.path, case, origin, read, cautions, course, has_car=stored is not None)
        folder.finish()
    console.say(f"From {origin}. {read}")
    console.say(f"{case.controller}, episode {case.episode}, {case.spec.name}: {case.spec.label[:300]}")
    for line in (case.sentence(), *cautions):
        console.say(line)
    terminal.where(folder.path, None)
    return folder.path


def _stored_at(traces: str | None) -> StoredRun | None:
    """A run or a search. No bound is computed, so it may be unfinished or a biased sample."""
    path = Path(traces or "").expanduser().resolve()
    for folder in (path, *([path.parent] if path.name == "traces" else [])):
        manifest = read_manifest(folder) if traces and (folder / "config.yaml").exists() else None
        if manifest and manifest.command in ("search", "replay"):
            return StoredRun(folder, manifest)
    return find_run(traces)


def _warnings(stored: StoredRun, case: Case, config: _Config, caveats: Sequence[Caveat]) -> list[str]:
    """All that `run` would warn of beside this controller and spec.

    A search, or a run with `keep_traces`, stores only its worst episodes, so what it said of them all is added.
    """
    manifest = stored.manifest
    is_a_selection = manifest.command != "run" or manifest.identity["keep_traces"]
    recorded = [note for note in manifest.notes if is_a_selection and note.startswith(("Warning:", "No verdict"))]
    scores = None if recorded else stored_scores(*stored, case.spec, config.until, case.controller)
    analysis = analysis_of(manifest, [case.spec], {case.controller: scores} if scores else {}, config.risk, caveats)
    return list(dict.fromkeys([*verdicts.warnings(analysis, case.spec), *recorded]))


def _chosen_specs(specs: Sequence[Spec], name: str | None) -> Sequence[Spec]:
    names = [spec.name for spec in specs]
    if name not in (None, *names):
        raise InputError(f"there is no spec {name!r}. {suggestion(str(name), names)}")
    return [spec for spec in specs if name in (None, spec.name)]


def _check_controller(name: str | None, known: Iterable[str]) -> None:
    if name not in (None, *known):
        raise InputError(f"there is no controller {name!r}. {suggestion(str(name), known)}")


def _worst(cases: Iterable[Case], config: _Config) -> Case:
    worst = None
    episodes: dict[str, None] = {}
    for case in cases:
        if config.controller not in (None, case.controller):
            continue
        episodes[str(case.episode)] = None
        if config.episode in (None, str(case.episode)) and (worst is None or case.robustness < worst.robustness):
            worst = case
    if worst is None:
        wanted = "such episode" if config.episode is None else f"episode {config.episode!r}"
        raise InputError(
            f"{config.traces} holds no {wanted}. Those that it holds begin: {', '.join(list(episodes)[:20]) or 'none'}"
        )
    return worst
