"""The episodes that a run, a search or a replay has stored, one at a time."""

import io
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from stlrisk.risk.arrays import Floats
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim import Course

from ..judging.explanations import Case
from ..judging.scores import Scores, score_traces
from ..settings.specs import Spec
from .files import write_atomically
from .manifest import Manifest
from .search_folder import CLOSEST, KEPT
from .traces import Store, signals_of

_COURSE = "course.npy"


def stored_cases(
    path: Path, manifest: Manifest, specs: Sequence[Spec], until: UntilKind | None, controller: str | None = None
) -> Iterator[Case]:
    """Each episode under each spec. A search's episode comes under the spec that it was found for, if that is there."""
    identity = manifest.identity
    dt = identity["scenario"]["dt"]
    names = {spec.name for spec in specs}
    for subfolder in ("traces", CLOSEST):
        store = Store(path, identity["scenario"], subfolder)
        for block in store.blocks():
            name = identity["controllers"][block.controller]
            sought = None if manifest.command == "run" else identity["spec_names"][block.start // KEPT]
            if controller not in (None, name):
                continue
            own = [spec for spec in specs if spec.name == sought] if sought in names else specs
            traces = store.read(block)
            scores = score_traces(own, traces, dt, until)
            for (row, column), rho in np.ndenumerate(scores.rho):
                yield Case(
                    name,
                    int(traces.episodes[row]),
                    own[column],
                    float(rho),
                    partial(signals_of, traces, row),
                    dt,
                    until,
                )


def stored_scores(
    path: Path, manifest: Manifest, spec: Spec, until: UntilKind | None, controller: str
) -> Scores | None:
    """The scores under `spec` of all the episodes of one controller that the folder holds. None if it holds none."""
    scenario = manifest.identity["scenario"]
    index = manifest.identity["controllers"].index(controller)
    stores = [Store(path, scenario, subfolder) for subfolder in ("traces", CLOSEST)]
    parts = [
        score_traces([spec], store.read(block), scenario["dt"], until)
        for store in stores
        for block in store.blocks()
        if block.controller == index
    ]
    return Scores.join(parts) if parts else None


def save_course(folder: Path, course: Course) -> None:
    sink = io.BytesIO()
    np.save(sink, course.nodes[::10, :2])
    write_atomically(folder / _COURSE, sink.getvalue())


def course_line(path: Path, manifest: Manifest) -> Floats | None:
    """(n, 2) points along the course. A folder of format 1 has them only for a course of arcs."""
    described = manifest.identity["scenario"]["course"]
    if "segments" in described:
        return Course.from_segments(described["segments"], described["start"]).nodes[::10, :2]
    try:
        line: Floats = np.load(path / _COURSE, allow_pickle=False)
    except (OSError, ValueError, EOFError):
        return None
    return line
