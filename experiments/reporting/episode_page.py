"""The page that plays one episode."""

import base64
import hashlib
import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.image import imsave

from stlrisk.risk.arrays import Floats, Ints
from stlrisk.sim.simulator import Film

from ..shared.verdict import Explanation, Signals
from .page import render

_MOST_SAMPLES = 2000
_MOST_SUBFORMULAS = 60
_LONGEST_PLAY = 60.0  # s


def episode_page(explanation: Explanation, film: Film | None) -> str:
    verdict = explanation.verdict
    t = verdict.signals["t"]
    names = [*verdict.spec.signals, *explanation.key_signals]
    signals = {name: verdict.signals[name].astype(float) for name in dict.fromkeys(names) if name != "t"}
    subformulas = explanation.subformulas
    if len(subformulas) > _MOST_SUBFORMULAS:
        subformulas = [each for each in subformulas if each.is_decisive][:_MOST_SUBFORMULAS]
    series = [*signals.values(), *(each.robustness for each in subformulas)]
    marked = {name: _sample_at(t, moment) for name, moment in explanation.moments.items()}
    shown = _thinned(series, len(t), list(marked.values()))
    across = 1000 * t[shown] / (t[-1] or 1)
    moments = [
        {
            "name": name,
            "t": f"{moment:g}",
            "index": int(np.searchsorted(shown, marked[name])),
            "share": 100 * moment / (t[-1] or 1),
        }
        for name, moment in explanation.moments.items()
        if moment <= t[-1]
    ]
    data: dict[str, Any] = {
        "t": t[shown].round(6).tolist(),
        "values": [["none" if np.isnan(value) else f"{value:.3g}" for value in values[shown]] for values in series],
        "speed": max(1.0, t[-1] / _LONGEST_PLAY),
    }
    if film:
        data["frames"] = [_jpeg(frame) for frame in film.frames]
        data["frame_at"] = (np.searchsorted(film.samples, shown, side="right") - 1).tolist()
    plan = None
    if area := explanation.map:
        poses = _poses(verdict.signals)
        data["poses"] = poses[shown].round(2).tolist()
        plan = _plan(poses[shown], area.course, poses[marked.get("decided", 0)])
    signal_rows = [_row(name, across, values[shown], explanation.is_continuous) for name, values in signals.items()]
    formula_rows = [
        _row(each.label, across, each.robustness[shown], explanation.is_continuous, True)
        | {"depth": each.depth, "is_decisive": each.is_decisive}
        for each in subformulas
    ]
    script = Path(__file__).with_name("player.js").read_text()
    return render(
        "reporting/episode.html",
        title=f"{verdict.controller}, episode {verdict.episode}: {verdict.spec.name}",
        sentence=verdict.sentence,
        formula=verdict.spec.label,
        origin=explanation.origin,
        reading=explanation.reading,
        cautions=explanation.warnings,
        moments=moments,
        first=int(np.searchsorted(shown, marked.get("decided", 0))),
        plan=plan,
        groups=[("Signals", signal_rows), ("Robustness of each subformula", formula_rows)],
        data=data,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _sample_at(t: Floats, moment: float) -> int:
    """The last sample that is not after a moment."""
    return max(0, int(np.searchsorted(t, moment + 1e-9)) - 1)


def _jpeg(frame: np.ndarray) -> str:
    sink = io.BytesIO()
    imsave(sink, frame, format="jpeg", pil_kwargs={"quality": 85})
    return "data:image/jpeg;base64," + base64.b64encode(sink.getvalue()).decode()


def _thinned(series: list[Floats], count: int, marked: list[int]) -> Ints:
    """The samples to show. A long episode keeps its marked ones, and each series' extremes in each stretch."""
    if count <= _MOST_SAMPLES:
        return np.arange(count)
    kept = [0, count - 1, *marked]
    for stretch in np.array_split(np.arange(count), max(100, _MOST_SAMPLES // (2 * len(series)))):
        for values in series:
            kept += [stretch[values[stretch].argmin()], stretch[values[stretch].argmax()]]
    return np.unique(kept)


def _row(label: str, across: Floats, values: Floats, holds: bool, shows_zero: bool = False) -> dict[str, Any]:
    """A plot in a box of 1000 by 100. With `holds`, each value is plotted as lasting until the next."""
    finite = values[np.isfinite(values)]
    spanned = np.append(finite, 0.0) if shows_zero or not finite.size else finite
    low, high = float(spanned.min()), float(spanned.max())

    def down(value: Any) -> Any:
        return np.clip(92 - 84 * (value - low) / (high - low or 1), 0, 100)

    points = np.column_stack([across, down(values)])[~np.isnan(values)]
    if holds:
        points = np.column_stack([np.repeat(points[:, 0], 2)[1:], np.repeat(points[:, 1], 2)[:-1]])
    return {
        "label": label if len(label) <= 120 else f"{label[:119]}…",
        "points": _listed(points),
        "zero": round(float(down(0.0)), 1) if low <= 0 <= high else None,
        "low": f"{low:.3g}",
        "high": f"{high:.3g}",
        "depth": 0,
        "is_decisive": False,
    }


def _listed(points: Floats) -> str:
    return " ".join(f"{x:.2f},{y:.2f}" for x, y in points.tolist())


def _poses(signals: Signals) -> Floats:
    """x, y and the direction of travel in degrees. A car at rest points the way that it next, or last, moves."""
    position = signals["x"] + 1j * signals["y"]
    steps = np.diff(position)
    moving = np.flatnonzero(np.abs(steps) > 1e-4)
    degrees = np.zeros(len(position))
    if moving.size:
        degrees = np.interp(np.arange(len(position)), moving, np.degrees(np.unwrap(np.angle(steps[moving]))))
    return np.column_stack([position.real, position.imag, degrees])


def _plan(poses: Floats, course: Floats | None, decided: Floats) -> dict[str, Any]:
    """Lay out the view from above. y lies to the right of x, as it does in SVG."""
    corner = poses[:, :2].min(axis=0) - 8
    size = poses[:, :2].max(axis=0) + 8 - corner
    return {
        "box": " ".join(f"{value:.1f}" for value in (*corner, *size)),
        "course": "" if course is None else _listed(course),
        "path": _listed(poses[:, :2]),
        "decided": decided[:2].round(2).tolist(),
    }
