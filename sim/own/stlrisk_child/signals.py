"""Turns observations, actions and `info` into named numbers."""

from __future__ import annotations

import array
import functools
import math
import numbers
import re
from typing import Any, Collection, Dict, Mapping, Sequence

from .faults import SetupFault

Row = Dict[str, float]

MOST_NUMBERS = 128
"""An array with more numbers than this, such as an image, gives no signals."""

COLUMNS = frozenset(("t", "episode", "controller", "seed", "crashed", "ending"))
FORMULA_WORDS = frozenset(
    """G F U W S H O X Y sX sY always eventually until unless since historically once next prev s_next s_prev not and or
    implies iff xor true false inf""".split()  # noqa: SIM905
)
GYMS_OWN = re.compile(r"reward|return|(obs|action)_\d+")


def spelled(name: str) -> str:
    """A name that a formula can spell. Other characters become `_`, and a word that is taken gets a `_` after it."""
    name = re.sub(r"\W", "_", name, flags=re.ASCII)
    if not name or name[0].isdigit():
        return "_" + name
    return name + "_" if name in COLUMNS or name in FORMULA_WORDS else name


@functools.lru_cache(maxsize=4096)
def _numbered(name: str, count: int) -> list[str]:
    return [f"{name}_{index}" for index in range(count)]


def flatten(name: str, value: Any, row: Row) -> None:
    """Put the numbers and flags in `value` into `row`, named by their keys and places. Anything else is left out."""
    if isinstance(value, (float, int)):
        row[name] = value
    elif hasattr(value, "dtype") and hasattr(value, "shape"):
        _flatten_array(name, value, row)
    elif isinstance(value, (dict, Mapping)):
        for key, part in value.items():
            flatten(f"{name}_{key}", part, row)
    elif isinstance(value, (list, tuple)):
        parts: Row = {}
        for index, part in enumerate(value if len(value) <= MOST_NUMBERS else ()):
            flatten(f"{name}_{index}", part, parts)
        if isinstance(value, tuple) or len(parts) <= MOST_NUMBERS:
            row.update(parts)
    elif isinstance(value, numbers.Real):
        row[name] = float(value)


def _flatten_array(name: str, value: Any, row: Row) -> None:
    if getattr(value.dtype, "kind", "f") not in "biuf":
        return
    if not value.shape:
        row[name] = value.item()
        return
    count = 1
    for size in value.shape:
        count *= size
    if count <= MOST_NUMBERS and hasattr(value, "ravel"):
        row.update(zip(_numbered(name, count), value.ravel().tolist()))


def flatten_numbered(name: str, value: Any, row: Row) -> None:
    """As `flatten`, but a lone number is `name_0`."""
    flatten(name, value, row)
    if name in row:
        row[name + "_0"] = row.pop(name)


class Names:
    """Gives the keys of `info` their names as signals, and refuses two keys that would share one."""

    def __init__(self, beside_gyms: bool) -> None:
        self._beside_gyms = beside_gyms
        self._names: dict[str, str] = {}

    def of(self, key: str) -> str:
        if key not in self._names:
            name = spelled(key)
            if self._beside_gyms and GYMS_OWN.fullmatch(name):
                name += "_"
            for other, taken in self._names.items():
                if taken == name:
                    raise SetupFault(f"{other!r} and {key!r} would both be the signal {name}; rename one")
            self._names[key] = name
        return self._names[key]

    def add(self, values: Mapping[Any, Any], row: Row) -> None:
        found: Row = {}
        for key, value in values.items():
            flatten(str(key), value, found)
        for key, value in found.items():
            row[self.of(key)] = value


def columns_of(rows: Sequence[Row]) -> dict[str, list[float | None]]:
    """Each signal's values, with None where a row lacks it."""
    names: Row = {}
    for row in rows:
        names.update(row)
    return {name: [row.get(name) for row in rows] for name in names}


def packed(columns: Mapping[str, Sequence[float | None]], dropped: Collection[str]) -> dict[str, bytes]:
    """Each column as doubles, with NaN for None. A NaN of the simulator's own is refused, lest it pass for absent."""
    doubles = {}
    for name, values in columns.items():
        if name in dropped:
            continue
        if any(value != value for value in values):
            sample = [value != value for value in values].index(True)
            raise SetupFault(
                f"the simulator gave NaN for {name} at sample {sample}. Correct that, give None where there is no "
                f"value, or leave the signal out with sim.drop=[{name}]"
            )
        doubles[name] = array.array("d", [math.nan if value is None else value for value in values]).tobytes()
    return doubles
