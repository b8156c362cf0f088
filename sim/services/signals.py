"""Turns observations, actions and `info` into named numbers and texts.

Nothing here refuses a value. What is wrong with a signal is passed on, and matters only if a spec uses the signal.
"""

from __future__ import annotations

import array
import enum
import functools
import itertools
import math
import numbers
import re
from typing import Any, Collection, Dict, Mapping, Sequence

Row = Dict[str, Any]
"""One sample's numbers by their names, and its texts and faults by their names after TEXT and FAULT."""
TEXT = "text:"
FAULT = "fault:"
_LONGEST_TEXT = 80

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


def flatten_texts(name: str, value: Any, texts: Row) -> None:
    """Put what `flatten` leaves out of `value` into `texts`. An object, such as an event, is given by its type."""
    if value is None or isinstance(value, (float, int)):
        return
    if isinstance(value, (dict, Mapping)):
        for key, part in value.items():
            flatten_texts(f"{name}_{key}", part, texts)
        return
    parts = value if isinstance(value, (list, tuple, set, frozenset)) else [value]
    words = [_as_text(part) for part in itertools.islice(parts, MOST_NUMBERS)]
    if any(words):
        texts[name] = ", ".join(dict.fromkeys(filter(None, words)))[:_LONGEST_TEXT]


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return str(value)
    is_numeric = isinstance(value, (numbers.Number, list, tuple)) or hasattr(value, "dtype")
    if value is None or is_numeric:
        return ""
    return value.name if isinstance(value, enum.Enum) else type(value).__name__


class Names:
    """Gives the keys of `info` their names as signals.

    Attributes:
        faults: an entry for a row, for each name that two keys would share.
    """

    def __init__(self, beside_gyms: bool) -> None:
        self.faults: Row = {}
        self._beside_gyms = beside_gyms
        self._names: dict[str, str] = {}
        self._keys: dict[str, str] = {}

    def of(self, key: str) -> str:
        if key not in self._names:
            name = spelled(key)
            if self._beside_gyms and GYMS_OWN.fullmatch(name):
                name += "_"
            while name in self._keys:
                clash = f"{self._keys[name]!r} and {key!r} would both be the signal {name}; rename one"
                self.faults[FAULT + name] = clash
                name += "_"
            self._names[key] = name
            self._keys[name] = key
        return self._names[key]

    def add(self, values: Mapping[Any, Any], row: Row) -> None:
        found: Row = {}
        texts: Row = {}
        for key, value in values.items():
            flatten(str(key), value, found)
            flatten_texts(str(key), value, texts)
        for key, value in found.items():
            row[self.of(key)] = value
        for key, text in texts.items():
            row[TEXT + self.of(key)] = text
        row.update(self.faults)


def columns_of(rows: Sequence[Row]) -> dict[str, list[Any]]:
    """Each signal's values, with None where a row lacks it."""
    names: Row = {}
    for row in rows:
        names.update(row)
    return {name: [row.get(name) for row in rows] for name in names}


def packed(columns: Mapping[str, Sequence[Any]], dropped: Collection[str]) -> dict[str, Any]:
    """An episode's columns, as the parent's `Episode` takes them. Numbers are doubles, with NaN for None.

    A NaN of the simulator's own is a fault of its signal, lest it pass for absent.
    """
    doubles = {}
    texts = {}
    faults = {}
    truth_values = []
    for key, values in columns.items():
        name = key.rpartition(":")[2]
        if name in dropped:
            continue
        if key.startswith(TEXT):
            texts[name] = [text or "" for text in values]
        elif key.startswith(FAULT):
            faults[name] = next(filter(None, values))
        else:
            doubles[name] = array.array("d", [math.nan if value is None else value for value in values]).tobytes()
            is_nan = [value != value for value in values]
            if any(is_nan):
                fault = f"the simulator gave NaN for {name} at sample {is_nan.index(True)}"
                faults.setdefault(name, f"{fault}. Correct that, or give None where there is no value")
            if isinstance(values[-1], bool):
                truth_values.append(name)
    return {"signals": doubles, "texts": texts, "faults": faults, "truth_values": truth_values}
