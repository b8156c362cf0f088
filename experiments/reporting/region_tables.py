"""What `stlrisk region` returns to Python."""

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
from ..shared.verdict import RegionVerdict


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


def region_result(folder: Path, verdict: RegionVerdict) -> RegionResult:
    found = {(each.controller, each.spec.name): each.region for each in verdict.found}
    by_name = {
        name: {spec.name: found.get((name, spec.name)) for spec in verdict.specs} for name in verdict.controllers
    }
    return RegionResult(folder, tuple(verdict.over), verdict.cells, verdict.shares, by_name)
