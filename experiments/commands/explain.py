"""`stlrisk explain`: when and why one episode passed or failed a spec."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import chdir, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from stlrisk.risk.errors import suggestion
from stlrisk.sim.simulator import Candidate, Entries, Episodes, Simulator, Workplace

from ..driving.filming import film
from ..errors import InputError
from ..judging import verdicts
from ..judging.evidence import reading
from ..judging.explanations import Case
from ..planning import simulators
from ..planning.recorded import settings_for_traces
from ..reporting import terminal
from ..reporting.episode_page import episode_page
from ..settings.config import ScoreConfig
from ..settings.request import Frames, PathLike, request_for
from ..settings.specs import Spec, as_config, load_specs
from ..settings.yaml_files import read_yaml
from ..shared.manifest import Identity
from ..storage.files import write_atomically
from ..storage.folder import Folder, new_path
from ..storage.run_folder import RunFolder
from ..storage.search_folder import episode_in
from .results import FolderResult, may_keep_nothing
from .stored_run import StoredRun
from .user_logs import score_logs


@dataclass(frozen=True, kw_only=True)
class _Config(ScoreConfig):
    controller: str | None
    episode: str | None
    spec: str | None
    film: bool


@may_keep_nothing
def explain(
    *arguments: str,
    traces: PathLike | Frames | None = None,
    controller: str | None = None,
    episode: int | str | None = None,
    spec: str | None = None,
    formula: str | None = None,
    out: PathLike | Literal[False] | None = None,
    **keys: Any,
) -> FolderResult:
    """Do what `stlrisk explain` does: print why an episode passed or failed, and write a page that plays it.

    It takes the keywords of `score`, and `traces` may also name a search. `controller`, `episode` and `spec` narrow the
    choice, and the least robust episode that is left is taken.

    Returns:
        The folder, with report.html, which a notebook shows.

    >>> explain(traces="results", spec="phi4")  # doctest: +SKIP
    """
    request = request_for(**locals())
    data, config, stored = settings_for_traces("explain", _Config, request)
    specs = _chosen_specs(load_specs(config), config.spec)

    if stored:  # no bound is computed, so it may be unfinished or a biased sample
        episodes = StoredRun(stored, specs, config)
        _check_controller(config.controller, stored.comparison.controllers)
        case = _worst(episodes.cases(config.controller), config)
        origin = stored.origin
        read = reading([1], [case.signals["t"][-1]], episodes.judge.step)
        cautions = _warnings(stored, episodes, case)
    else:
        evidence = score_logs(specs, config, frames=request.frames)
        _check_controller(config.controller, evidence.analysis.scores)
        case = _worst(evidence.cases(), config)
        origin = evidence.origin
        read = evidence.reading
        cautions = verdicts.warnings(evidence.analysis, case.spec)

    pictures = None
    if stored and stored.layout.can_film and config.film:
        signals = {name: case.signals[name] for name in (*case.spec.signals, "crashed")}
        pictures, remark = film(partial(_as_it_was_driven, stored, case), signals)
        cautions.append(remark)
    explanation = case.explanation(origin, read, cautions)

    folder = Folder(new_path(config.out), "explanation", Identity({}))
    with folder.locked():
        folder.begin(data | {"specs": as_config(specs)})
        write_atomically(folder.path / "report.html", episode_page(explanation, pictures))
        folder.finish()
    terminal.episode_summary(explanation)
    terminal.where(folder.path, None)
    return FolderResult(folder.path)


def _warnings(stored: RunFolder, episodes: StoredRun, case: Case) -> list[str]:
    """All that `run` would warn of beside this controller and spec.

    A search, or a run with `keep_traces`, stores only its worst episodes, so what it said of them all is added.
    """
    is_a_selection = stored.manifest.command != "run" or stored.comparison.keep_traces
    recorded = [
        note for note in stored.manifest.notes if is_a_selection and note.startswith(("Warning:", "No verdict"))
    ]
    analysis = episodes.judge.analysis({} if recorded else episodes.scores([case.controller]))
    return list(dict.fromkeys([*verdicts.warnings(analysis, case.spec), *recorded]))


@contextmanager
def _as_it_was_driven(
    stored: RunFolder, case: Case, workplace: Workplace
) -> Iterator[tuple[Simulator[Any], Candidate, Episodes]]:
    """Set up the simulator and the controller again, in the folder that the command's paths were relative to."""
    config = read_yaml(stored.path / "config.yaml")
    index = stored.comparison.controllers.index(case.controller)
    episode = episode_in(stored, index, case.episode)
    entries = Entries(config["controllers"], {}, config["controller_timeout"], stored.comparison.seed, stored.layout)
    place = stored.manifest.working_folder
    with chdir(place if os.path.isdir(place) else os.curdir):
        simulator, controllers = simulators.try_out(config["sim"], entries, workplace)
        stored.require_unchanged(simulator, case.controller, controllers[index].digest)
        yield simulator, controllers[index], episode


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
