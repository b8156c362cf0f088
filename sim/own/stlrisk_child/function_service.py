"""Calls a user's function that drives a whole episode, and reads the table that it returns."""

from __future__ import annotations

import copy
import inspect
import numbers
import pickle
from typing import Any, Mapping

from .faults import ControllerFault, SetupFault, describe
from .loading import load, named_parameters
from .service import SIMULATORS_OWN, Service
from .signals import Names, Row, columns_of, flatten, packed

_SHAPE = "the function of sim.rollout must return a dict of sequences, or a DataFrame, with one row for each sample"


class FunctionService(Service):
    _driving = SIMULATORS_OWN

    def _owner(self) -> str:
        return self._driving

    def _open(self) -> dict[str, Any]:
        self._recipes: dict[str, Mapping[str, Any]] = {}
        self._names = Names(beside_gyms=False)
        self._drive = load(self.settings["rollout"])
        _check_parameters(self._drive)
        return {"runs_controllers_itself": True}

    def load(self, name: str, recipe: Mapping[str, Any]) -> None:
        self._recipes[name] = recipe

    def used_by(self, owner: str) -> dict[str, list[str]]:
        """A module is imported only once, whichever controller is driving, so all of them are the simulator's."""
        for name in self._recipes:
            self.usage.imported[SIMULATORS_OWN] |= self.usage.imported.pop(name, set())
        return super().used_by(owner)

    def _episode(self, request: Mapping[str, Any]) -> dict[str, Any]:
        self.randomness.start(request["own_seed"])
        controller = self._controller(self._recipes[request["controller"]])
        keywords = copy.deepcopy(self.keywords_for(self._drive))
        keywords.update(dict.fromkeys(named_parameters(self._drive, ["report_crash"]), self.progress.mark_crash))
        self._driving = request["controller"]
        try:
            table = self.watched(self._drive)(controller, request["seed"], **keywords)
        finally:
            self._driving = SIMULATORS_OWN
        return self._read(table)

    def _controller(self, recipe: Mapping[str, Any]) -> Any:
        """The entry as it was listed, or a fresh copy of a Python caller's object."""
        try:
            return pickle.loads(recipe["pickled"]) if recipe["kind"] == "object" else recipe["entry"]
        except Exception as error:
            raise ControllerFault(describe(error)) from error

    def _read(self, table: Any) -> dict[str, Any]:
        if getattr(getattr(table, "index", None), "name", None) == "t" and "t" not in table:
            table = table.reset_index()
        if not hasattr(table, "items") or not hasattr(table, "keys"):
            raise SetupFault(f"{_SHAPE}, not {type(table).__name__}")
        given = {str(key): _as_list(value) for key, value in table.items()}
        lengths = {key: len(value) for key, value in given.items() if isinstance(value, list)}
        if len(set(lengths.values())) != 1 or 0 in lengths.values():
            found = ", ".join(f"{key} has {length}" for key, length in lengths.items()) or "it has no sequence"
            raise SetupFault(f"{_SHAPE}, but {found}. Make them equally long, with None where there is no value")
        length = max(lengths.values())
        columns: dict[str, list[float | None]] = {}
        for key, values in given.items():
            is_flag = self._names.of(key) == self.settings["crash_signal"]
            if not isinstance(values, list):  # one value for the whole episode is known at its end
                values = [None] * (length - 1) + [values]
            found_columns = _numbers(key, values)
            if (is_flag or key == "t") and key not in found_columns and any(value is not None for value in values):
                raise SetupFault(
                    f"{key} must hold numbers{' or flags' if is_flag else ', in seconds'}, not {values[-1]!r}"
                )
            columns.update({self._names.of(name): column for name, column in found_columns.items()})
        ending = "CRASHED" if self.progress.has_crashed else "UNKNOWN"
        flags = columns.get(self.settings["crash_signal"], ())
        crash = next((sample for sample, flag in enumerate(flags) if flag), None)
        if crash is not None:
            length, ending = crash + 1, "CRASHED"
        columns = {name: values[:length] for name, values in columns.items()}
        return {"signals": packed(columns, self.settings["drop"]), "length": length, "ending": ending}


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


def _numbers(key: str, values: list[Any]) -> dict[str, list[float | None]]:
    """The signals in a column: itself, one for each part of its vectors, or none if it holds text."""
    if all(type(value) in (float, int, bool) for value in values):
        return {key: values}
    rows: list[Row] = [{} for _ in values]
    for row, value in zip(rows, values):
        flatten(key, value, row)
    columns = columns_of(rows)
    for row, value in zip(rows, values):
        if columns and not row and value is not None:
            raise SetupFault(f"{key} holds {value!r} among its numbers; give None where there is no value")
    return columns
