"""How one controller's episodes did under each spec."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stlrisk.risk import cost
from stlrisk.risk.arrays import Bools, Floats, Ints

from ..settings.specs import Spec


@dataclass(frozen=True)
class Scores:
    """One controller's episodes, by the specs in order."""

    episodes: NDArray[Any]  # (n,) numbers or labels
    rho: Floats  # (n, specs), unclipped
    satisfied: Bools  # (n, specs)
    crashed: Bools  # (n,)
    vacuous: Bools  # (n, specs): satisfied, and no implication's premise ever held
    # (n,) each: what else was measured of each episode, such as its length. Warnings and doubts come from these.
    diagnostics: dict[str, NDArray[Any]] = field(default_factory=dict)

    def columns(self) -> dict[str, NDArray[Any]]:
        """Every array by its name, as a folder stores them."""
        columns = dict(vars(self))
        columns |= columns.pop("diagnostics")
        return columns

    @classmethod
    def from_columns(cls, columns: Mapping[str, NDArray[Any]]) -> "Scores":
        diagnostics = {"vacuous": np.zeros_like(columns["satisfied"])} | dict(columns)  # format 1 did not store it
        own = {name: diagnostics.pop(name) for name in ("episodes", "rho", "satisfied", "crashed", "vacuous")}
        return cls(**own, diagnostics=diagnostics)

    def __len__(self) -> int:
        return len(self.episodes)

    def __getitem__(self, rows: slice | Ints) -> "Scores":
        return Scores.from_columns({name: column[rows] for name, column in self.columns().items()})

    @classmethod
    def join(cls, parts: Sequence["Scores"], in_order: bool = True) -> "Scores":
        """Put numbered episodes together. A diagnostic that some part lacks counts as zero there."""
        kinds = {name: values.dtype for part in parts for name, values in part.diagnostics.items()}
        tables = [{name: np.zeros(len(part), kind) for name, kind in kinds.items()} | part.columns() for part in parts]
        whole = cls.from_columns({name: np.concatenate([table[name] for table in tables]) for name in tables[0]})
        return whole[np.argsort(whole.episodes, kind="stable")] if in_order else whole

    def unbroken(self) -> "Scores":
        """Episodes 0, 1, 2, ... up to the first that is missing."""
        return self[: int((self.episodes == np.arange(len(self))).sum())]

    def failing(self, failed: Bools) -> "Scores":
        """These scores, with the (n, specs) that are `failed` as the worst."""
        rho = np.where(failed, -np.inf, self.rho)
        return replace(self, rho=rho, satisfied=self.satisfied & ~failed, vacuous=self.vacuous & ~failed)

    def costs(self, column: int, spec: Spec) -> Floats:
        return cost(self.rho[:, column], spec.clip)

    def worst_of_each(self, count: int) -> "Scores":
        """The episodes that are among the `count` worst for some spec."""
        return self[np.unique([self.worst(column, count) for column in range(self.rho.shape[1])])]

    def worst(self, column: int, count: int) -> Ints:
        """The rows with the least robustness."""
        return np.argsort(self.rho[:, column], kind="stable")[:count]
