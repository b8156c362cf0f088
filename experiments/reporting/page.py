"""What every page shares: the templates, and figures as embedded images."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

RED = "#d62728"
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#9467bd", "#56b4e9", "#8c564b", "#cc79a7", "#7f7f7f")
_STYLE: Any = {
    "text.parse_math": False,  # users' names stay text
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # finding the place for a title lays out every tick once more
    "legend.frameon": False,
}


def colour(index: int) -> str:
    """A controller's colour. Red is kept for crashes."""
    return _COLOURS[index % len(_COLOURS)]


def short(name: object, length: int = 28) -> str:
    text = "".join(c if c.isprintable() else " " for c in str(name))
    return text if len(text) <= length else f"{text[: length // 2 - 1]}…{text[-length // 2 :]}"


def is_plottable(values: np.ndarray) -> np.ndarray:
    """Which values an axis can show: not infinite ones, nor those so large that its arithmetic would overflow."""
    return np.asarray(np.abs(values) < 1e300)


def axis_limits(values: np.ndarray) -> tuple[float, float]:
    """Choose limits that show zero and every value that can be plotted, with a margin."""
    plottable = np.append(values[is_plottable(values)], 0.0)
    margin = 0.08 * (np.ptp(plottable) or 1.0)
    return float(plottable.min() - margin), float(plottable.max() + margin)


@contextmanager
def style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a name in a script that the font lacks, or a crowded layout
        yield


def figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def png(picture: Figure) -> bytes:
    sink = io.BytesIO()
    picture.savefig(sink, format="png", dpi=120, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return sink.getvalue()


def embed(picture: Figure | bytes) -> str:
    data = picture if isinstance(picture, bytes) else png(picture)
    return "data:image/png;base64," + base64.b64encode(data).decode()


def render(template: str, **context: Any) -> str:
    """Fill in a template, which is named by its path within experiments/."""
    loader = jinja2.FileSystemLoader(Path(__file__).parents[1])
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.get_template(template).render(**context)
