"""The tables of `stlrisk region`, and what it returns to Python."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stlrisk.risk.arrays import real_array
from stlrisk.risk.errors import suggestion
from stlrisk.risk.region.certify import Region

from ..errors import InputError
from ..judging.regions import Certified, Regions
from ..storage.files import write_csv

TABLES = ("region.csv", "shares.csv")


@dataclass(frozen=True, eq=False)
class RegionResult:
    """What `region` returns.

    Attributes:
        folder: where the report and the tables are.
        over: the signals that a start consists of.
        cells: region.csv.
        shares: shares.csv.
    """

    folder: Path
    over: tuple[str, ...]
    cells: pd.DataFrame
    shares: pd.DataFrame
    _regions: Mapping[str, Mapping[str, Region | None]] = field(repr=False)  # by controller and spec

    def contains(self, start: Mapping[str, ArrayLike], controller: str | None = None, spec: str | None = None) -> Any:
        """Whether a start lies in a controller's region for a spec.

        The promise is about the average over the region, under the distribution of starts that the episodes had, and
        not about each point. A start with a NaN is outside, and so is any start of a controller without a verdict.

        Args:
            start: a number for each signal in `over`, or an array of them. Other signals are ignored.
            controller: may be left out if there is only one.
            spec: likewise.

        Returns:
            A bool, or an array of them.
        """
        by_spec = self._regions[_chosen("controller", controller, self._regions)]
        region = by_spec[_chosen("spec", spec, by_spec)]
        if missing := [name for name in self.over if name not in start]:
            raise InputError(f"the start lacks {missing[0]}; give a value for each of {', '.join(self.over)}")
        columns = np.broadcast_arrays(*(real_array(start[name], name) for name in self.over))
        points = np.column_stack([column.ravel() for column in columns])
        is_inside = region.contains(points) if region else np.zeros(len(points), bool)
        return is_inside.reshape(columns[0].shape) if columns[0].ndim else bool(is_inside[0])


def _chosen(kind: str, name: str | None, names: Iterable[str]) -> str:
    known = list(names)
    if name is None and len(known) > 1:
        raise InputError(f"say which {kind} is meant: {', '.join(known)}")
    if name not in (None, *known):
        raise InputError(f"there is no {kind} {name!r}. {suggestion(str(name), known)}")
    return known[0] if name is None else name


def write_region_tables(folder: Path, regions: Regions) -> RegionResult:
    analysis = regions.analysis
    cells = pd.concat([_cells(each, regions) for each in regions.found], ignore_index=True)
    shares = pd.DataFrame([_share(each, regions) for each in regions.found])
    shares = shares.astype({"episodes_needed": "Int64", "provable_max_failure": float})
    for name, table in zip(TABLES, (cells, shares), strict=True):
        write_csv(folder / name, table)
    found = {(each.controller, each.spec.name): each.region for each in regions.found}
    by_name = {name: {spec.name: found.get((name, spec.name)) for spec in analysis.specs} for name in analysis.scores}
    return RegionResult(folder, tuple(regions.over), cells, shares, by_name)


def _cells(each: Certified, regions: Regions) -> pd.DataFrame:
    low, high = each.region.boxes()
    columns: dict[str, Any] = {"controller": each.controller, "spec": each.spec.name}
    for index, signal in enumerate(regions.over):
        columns |= {f"{signal}_low": low[:, index], f"{signal}_high": high[:, index]}
    return pd.DataFrame(columns)


def _share(each: Certified, regions: Regions) -> dict[str, Any]:
    episodes_needed, provable = each.region.shortfall or (None, None)
    return {
        "controller": each.controller,
        "spec": each.spec.name,
        **each.region.share._asdict(),
        "n": len(each.starts),
        "max_failure": regions.max_failure,
        "delta": regions.analysis.risk.delta,
        "episodes_needed": episodes_needed,
        "provable_max_failure": provable,
    }
