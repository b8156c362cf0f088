"""What the commands return to Python, and `load`, which gives the same for a stored folder."""

import functools
import html
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ParamSpec, Self, TypeVar, cast

import pandas as pd

from .. import console
from ..errors import InputError
from ..settings.request import PathLike
from ..shared.manifest import NO_LOGS, why_not_logs
from ..storage.files import read_csv
from ..storage.formats import read_manifest
from ..storage.run_folder import RunFolder

P = ParamSpec("P")
R = TypeVar("R")

_MAIN_TABLES = {
    "run": "risk", "scoring": "risk", "sweep": "sweep", "comparison": "summary", "search": "stress", "replay": "replay",
    "region": "shares", "study": "findings", "worked example": "example", "check": "check", "explanation": None,
}  # fmt: skip
"""By the kind of folder, the table that a result calls `risk`."""


@dataclass(frozen=True)
class Result:
    """What `run`, `sweep`, `score`, `compare` and `load` return. A notebook shows its report.

    Attributes:
        folder: where the report and the tables are. With `out=False` it is gone.
        risk: risk.csv, or for a sweep sweep.csv. A controller whose episodes are not independent has the whole range as
            its bounds. Other commands have their main table here.
        tables: each of the folder's CSV files, by its name without the suffix. Each is also an attribute, as in
            `result.decisions`, `result.robustness` and `result.certified`.

    For example, `result.risk.query("measure == 'var' and method == 'tight'")`.
    """

    folder: Path
    risk: pd.DataFrame
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict, kw_only=True, repr=False)
    _page: str = field(default="", kw_only=True, repr=False)
    _read_traces: Callable[[], pd.DataFrame] | None = field(default=None, kw_only=True, repr=False)

    @property
    def decisions(self) -> pd.DataFrame:
        """Which controller is proved less risky than which, by each spec and measure."""
        return self._table("decisions")

    @property
    def robustness(self) -> pd.DataFrame:
        """Each episode's robustness under each spec, and whether it satisfied it."""
        return self._table("robustness")

    @property
    def summary(self) -> pd.DataFrame:
        """Of `compare`: each agent's bounds."""
        return self._table("summary")

    @property
    def margins(self) -> pd.DataFrame:
        """Of `compare`: by how much each proven win holds."""
        return self._table("margins")

    @cached_property
    def traces(self) -> pd.DataFrame:
        """A row for each controller, episode and sample. They are read on first use, since they can be large."""
        return self._read_traces() if self._read_traces else stored_traces(self.folder)

    def _table(self, name: str) -> pd.DataFrame:
        if name not in self.tables:
            raise AttributeError(f"this result has no table {name!r}; it has {', '.join(self.tables) or 'none'}")
        return self.tables[name]

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name.startswith("_") or name == "tables":
            raise AttributeError(name)
        return self._table(name)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_read_traces": None}  # a closure, which cannot be pickled

    def _repr_html_(self) -> str | None:
        return for_a_notebook(self._page)

    def _without_its_folder(self) -> Self:
        """This result with all that it would have read later, so that the folder may go."""
        kept = replace(self, tables=dict(self.tables))
        if any(self.folder.glob("**/traces/*.parquet")):
            vars(kept)["traces"] = self.traces
        return kept


class FolderResult(Path):
    """The folder that `stress`, `explain`, `reproduce` and `example` return. It also has a `Result`'s attributes."""

    _flavour = getattr(type(Path()), "_flavour", None)  # without which Python 3.11 makes no subclass of Path

    @cached_property
    def _result(self) -> Result:
        return load(Path(self))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not ("_result" in vars(self) or (Path(self) / "manifest.json").is_file()):
            raise AttributeError(name)
        return getattr(self._result, name)

    def __truediv__(self, other: Any) -> Any:
        return Path(self) / other

    def _repr_html_(self) -> str | None:
        return self._result._repr_html_()

    def _without_its_folder(self) -> Self:
        self._result = self._result._without_its_folder()
        return self


def load(folder: PathLike) -> Result:
    """Give the result that a command stored in a folder, of any release. Nothing is driven, scored or written.

    The tables are as that command wrote them. To judge a run's episodes again, use `score(traces=folder)`.

    >>> load("results").risk  # doctest: +SKIP
    """
    path = Path(folder).expanduser()
    manifest = read_manifest(path)
    if manifest is None or manifest.command not in _MAIN_TABLES:
        raise InputError(f"{path} holds no results of stlrisk; give the `out` folder of a command that made a report")
    main = _MAIN_TABLES[manifest.command]
    if main and not (path / f"{main}.csv").is_file():
        raise InputError(f"the {manifest.command} in {path} is unfinished; repeat its command with out={path}")
    return stored_result(path, main)


def stored_result(
    folder: Path, main: str | None, traces: Callable[[], pd.DataFrame] | None = None, **at_hand: pd.DataFrame
) -> Result:
    """The result of a folder, whose table `main` becomes `risk`. The tables `at_hand` are not read again.

    `traces` reads those, if they lie elsewhere.
    """
    readers = {path.stem: functools.partial(read_csv, path) for path in sorted(folder.glob("*.csv"))}
    if main == "sweep":
        readers |= {name: functools.partial(_of_the_points, folder, name) for name in ("decisions", "robustness")}
    tables = _Tables(readers | {name: functools.partial(_plain, table) for name, table in at_hand.items()})
    risk = tables[main] if main else pd.DataFrame()
    return Result(folder, risk, tables=tables, _page=page_in(folder), _read_traces=traces)


@dataclass(eq=False)
class _Tables(Mapping[str, pd.DataFrame]):
    """Reads each table on first use."""

    readers: Mapping[str, Callable[[], pd.DataFrame]]
    read: dict[str, pd.DataFrame] = field(default_factory=dict)

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self.read:
            self.read[name] = self.readers[name]()
        return self.read[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.readers)

    def __len__(self) -> int:
        return len(self.readers)


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    """A table as it would be read from its file, with text in place of categories."""
    categories = table.select_dtypes("category").columns
    return table.astype(dict.fromkeys(categories, str)).reset_index(drop=True) if len(categories) else table


def page_in(folder: Path) -> str:
    page = folder / "report.html"
    return page.read_text(encoding="utf-8") if page.is_file() else ""


def _points(folder: Path) -> dict[str, Path]:
    """A sweep's finished points, by their values. Any other folder has none."""
    manifest = read_manifest(folder)
    return {label: folder / place for label, place in manifest.sweep.points.items()} if manifest else {}


def _of_the_points(folder: Path, name: str) -> pd.DataFrame:
    """Join a table that a sweep has only in its points, with a column that names the point."""
    parts = [read_csv(place / f"{name}.csv").assign(point=label) for label, place in _points(folder).items()]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def stored_traces(folder: Path) -> pd.DataFrame:
    """The traces of a run, a sweep or a search, or of the run that a scoring was made from."""
    if points := _points(folder):
        return pd.concat([stored_traces(path).assign(point=label) for label, path in points.items()], ignore_index=True)
    manifest = read_manifest(folder)
    source = manifest.identity.settings.get("traces") if manifest else None
    place = Path(source).expanduser() if source else folder
    run = RunFolder.find(place) if any(place.glob("traces/*.parquet")) else None
    if run is None:
        raise InputError(f"{folder} holds no traces" + (f"; it was made from {source}" if source else ""))
    table = pd.concat(map(pd.read_parquet, sorted(run.path.glob("traces/*.parquet"))), ignore_index=True)
    if driven := run.manifest.progress.driven:  # a folder may hold more episodes than its tables rest on
        table = table[table["episode"] < table["controller"].map(driven).astype(float)].reset_index(drop=True)
    if reason := why_not_logs(run.manifest):
        table.attrs[NO_LOGS] = reason
    return table


def for_a_notebook(page: str) -> str | None:
    """Make a report fit inside another page. Its style is confined to it, and one with a script gets a frame."""
    parts = re.search(r"<style>(.*?)</style>.*?<body>(.*)</body>", page, re.DOTALL)
    if not parts:
        return None
    if "<script" in page:
        return f'<iframe srcdoc="{html.escape(page)}" style="width:100%;height:720px;border:0"></iframe>'

    def confined(rule: re.Match[str]) -> str:
        selectors = (each.strip() for each in rule[1].split(","))
        return ", ".join(".stlrisk" if each == "body" else f".stlrisk {each}" for each in selectors) + " {"

    style = re.sub(r"([^{}]+)\{", confined, parts[1])
    return f'<style>{style}</style><div class="stlrisk">{parts[2]}</div>'


def may_keep_nothing(command: Callable[P, R]) -> Callable[P, R]:
    """Let a command take `out=False`. It then works in a temporary folder, and returns all that it wrote there."""

    @functools.wraps(command)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> R:
        if keywords.get("out") is not False:
            return command(*arguments, **keywords)
        if keywords.get("tracking"):
            raise InputError("out=False keeps nothing, in MLflow either; leave tracking=True out, or give a folder")
        with tempfile.TemporaryDirectory(prefix="stlrisk-") as scratch, console.silent_about(scratch):
            keywords.update(out=Path(scratch, "out"))
            if command.__name__ not in ("example", "check"):  # which never log
                keywords.update(tracking=False)
            result = command(*arguments, **keywords)
            return cast(R, result._without_its_folder()) if isinstance(result, Result | FolderResult) else result

    return wrapped
