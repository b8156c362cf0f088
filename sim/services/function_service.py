"""Calls a user's function that drives a whole episode, and reads the table that it returns."""

from __future__ import annotations

import collections.abc
import contextlib
import copy
import inspect
import numbers
import pickle
from typing import Any, Mapping

from ..kit.faults import ControllerFault, SetupFault, describe
from ..kit.modules import named_parameters
from .own_draws import OwnDraws, with_own_draws
from .service import SIMULATORS_OWN, Service
from .signals import FAULT, TEXT, Names, Row, columns_of, flatten, flatten_texts, packed

_SHAPE = (
    "the function of sim.rollout must return a dict of sequences, a DataFrame, or a list with a dict for each sample"
)


class FunctionService(Service):
    _driving = SIMULATORS_OWN

    def _owner(self) -> str:
        return self._driving

    def _open(self) -> dict[str, Any]:
        self._recipes: dict[str, Mapping[str, Any]] = {}
        self._draws: dict[str, OwnDraws] = {}
        self._names = Names(beside_gyms=False)
        self._drive = self.named_by("rollout")
        _check_parameters(self._drive)
        return {"runs_controllers_itself": True}

    def load(self, name: str, recipe: Mapping[str, Any]) -> None:
        self._recipes[name] = recipe
        self._draws[name] = OwnDraws(self.randomness)

    def close(self) -> None:
        """A rollout that is an object, as a `System` is, may have something to release."""
        with contextlib.suppress(Exception):
            self._drive.close()

    def used_by(self, owner: str) -> dict[str, list[str]]:
        """A module is imported only once, whichever controller is driving, so all of them are the simulator's."""
        for name in self._recipes:
            self.usage.imported[SIMULATORS_OWN] |= self.usage.imported.pop(name, set())
        return super().used_by(owner)

    def _episode(self, request: Mapping[str, Any]) -> dict[str, Any]:
        self.randomness.start(request["own_seed"])
        draws = self._draws[request["controller"]]
        controller = with_own_draws(self._controller(self._recipes[request["controller"]]), draws, request)
        keywords = copy.deepcopy(self.keywords_for(self._drive))
        keywords.update(dict.fromkeys(named_parameters(self._drive, ["report_crash"]), self.progress.mark_crash))
        self._driving = request["controller"]
        try:
            table = self.watched(self._drive)(controller, request["seed"], **keywords)
        finally:
            self._driving = SIMULATORS_OWN
        return {**self._read(table), "was_reseeded": draws.has_drawn}

    def _controller(self, recipe: Mapping[str, Any]) -> Any:
        """The entry as it was listed, or a fresh copy of a Python caller's object."""
        try:
            return pickle.loads(recipe["pickled"]) if recipe["kind"] == "object" else recipe["entry"]
        except Exception as error:
            raise ControllerFault(describe(error)) from error

    def _read(self, table: Any) -> dict[str, Any]:
        given = _by_column(table)
        length = self._length_of(given)
        columns: dict[str, list[Any]] = {}
        for key, values in given.items():
            columns.update(self._columns_from(key, values, length))
        columns.update({name: [fault] for name, fault in self._names.faults.items()})
        ending = "CRASHED" if self.progress.has_crashed else "UNKNOWN"
        flags = columns.get(self.settings["crash_signal"], ())
        crash = next((sample for sample, flag in enumerate(flags) if flag), None)
        if crash is not None:
            length, ending = crash + 1, "CRASHED"
        columns = {name: values[:length] for name, values in columns.items()}
        return {"signals": packed(columns, self.settings["drop"]), "length": length, "ending": ending}

    def _length_of(self, given: Mapping[str, Any]) -> int:
        """The number of samples: that of the time, or else of a signal that a spec uses, or else of most columns."""
        lengths = {key: len(values) for key, values in given.items() if isinstance(values, list)}
        used = [count for key, count in lengths.items() if self._names.of(key) in self.settings["wanted"]]
        usual = [count for count, _ in collections.Counter(lengths.values()).most_common(1)]
        length = next(iter([lengths["t"]] if "t" in lengths else used or usual), 0)
        if not length:
            raise SetupFault(f"{_SHAPE}, but it gave no sample")
        return length

    def _columns_from(self, key: str, values: Any, length: int) -> dict[str, list[Any]]:
        """Turn what the function gave under one key into columns of `length` samples, by their names in a row."""
        name = self._names.of(key)
        is_flag = name == self.settings["crash_signal"]
        if is_flag and isinstance(values, list) and len(values) == 1:
            values = values[0]
        if isinstance(values, list) and len(values) != length:
            fault = (
                f"{key} has {len(values)} values for {length} samples. Give one for each, or None where there is none"
            )
            return {FAULT + name: [fault], TEXT + name: _as_evidence(values, length)}
        if isinstance(values, list):
            found = _flattened(key, values)
        elif is_flag:  # one value for the whole episode says how it ended
            found = _flattened(key, [None] * (length - 1) + [values])
        else:
            found = {part: column * length for part, column in _flattened(key, [values]).items()}
        is_needed = is_flag or key == "t" or name in self.settings["wanted"]
        if is_needed and list(found) == [f"{key}_0"]:  # arrays of one number
            found = {key: found[f"{key}_0"]}
        columns = {self._named(part): column for part, column in found.items()}
        if is_needed and found and key not in found and (is_flag or key == "t"):
            example = values[-1] if isinstance(values, list) else values
            raise SetupFault(f"{key} must hold numbers{' or flags' if is_flag else ', in seconds'}, not {example!r}")
        if key in found and TEXT + key in found:
            text = next(filter(None, found[TEXT + key]))
            columns[FAULT + name] = [f"{key} holds {text!r} among its numbers; give None where there is no value"]
        return columns

    def _named(self, part: str) -> str:
        return TEXT + self._names.of(part[len(TEXT) :]) if part.startswith(TEXT) else self._names.of(part)


def _by_column(table: Any) -> dict[str, Any]:
    """A table of any usual shape as a dict, with a list for each column and anything else as it is."""
    if getattr(getattr(table, "index", None), "name", None) == "t" and "t" not in table:
        table = table.reset_index()
    fields = getattr(getattr(table, "dtype", None), "names", None)
    if fields:
        table = {name: table[name] for name in fields}
    if isinstance(table, (list, tuple, collections.abc.Iterator)):
        rows = [_as_mapping(row) for row in table]
        table = columns_of(rows) if all(isinstance(row, Mapping) for row in rows) else _as_mapping(table)
    table = _as_mapping(table)
    if not hasattr(table, "items") or not hasattr(table, "keys"):
        raise SetupFault(f"{_SHAPE}, not {type(table).__name__}")
    return {str(key): _as_list(value) for key, value in table.items()}


def _as_mapping(record: Any) -> Any:
    """A named tuple or a dataclass as a dict, and anything else as it is."""
    if hasattr(record, "_asdict"):
        return record._asdict()
    if hasattr(record, "__dataclass_fields__"):
        return {name: getattr(record, name) for name in record.__dataclass_fields__}
    return record


def _check_parameters(drive: Any) -> None:
    """Refuse a function that cannot take the controller and the seed, or would take one for the other."""
    try:
        signature = inspect.signature(drive)
    except (TypeError, ValueError):  # compiled functions may have none
        return
    try:
        given = signature.bind_partial("controller", "seed").arguments
        fits = all(given.get(name, name) == name for name in ("controller", "seed"))
    except TypeError:
        fits = False
    if not fits:
        raise SetupFault(f"its parameters are {signature}; make the first two (controller, seed), in that order")


def _as_list(value: Any) -> Any:
    """A sequence as a list, and anything else as it is."""
    if getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M"):
        return [str(each) for each in value]  # NumPy would give times as nanoseconds
    if getattr(value, "ndim", 0) == 1 and hasattr(value, "tolist"):
        return value.tolist()
    is_single = isinstance(value, (str, bytes, Mapping, numbers.Number)) or getattr(value, "ndim", 1) == 0
    return list(value) if hasattr(value, "__iter__") and not is_single else value


def _flattened(key: str, values: list[Any]) -> dict[str, list[Any]]:
    """The columns in a sequence: itself, one for each part of its vectors, or its texts."""
    if all(type(value) in (float, int, bool) for value in values):
        return {key: values}
    rows: list[Row] = [{} for _ in values]
    for row, value in zip(rows, values):
        texts: Row = {}
        flatten(key, value, row)
        flatten_texts(key, value, texts)
        row.update({TEXT + name: text for name, text in texts.items()})
    return columns_of(rows)


def _as_evidence(values: list[Any], length: int) -> list[str]:
    """Text for a sequence that is no signal: its own values if it has one for each step, or else what it lists."""
    if len(values) == length - 1 and all(isinstance(value, (bool, str)) for value in values):
        return ["", *map(str, values)]
    texts: Row = {}
    flatten_texts("", values, texts)
    count = sum(not isinstance(value, numbers.Number) or bool(value) for value in values)
    return [texts.get("") or str(count or "")] * length
