"""What a command was asked to do, from override strings and from Python's keywords.

Plain values become overrides, so that there is one way to compose a config and a folder can record it. Objects travel
beside them, under labels.
"""

import json
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from stlrisk.sim.system import System, SystemRollout

from ..errors import InputError
from .compose import compose, flatten
from .overrides import GROUPS, Override, parse, split_commas

Nested = Any
"""A dict or a dataclass with the keys below one key. For a group, such as `scenario`, also an option's name."""
PathLike = str | os.PathLike[str]
Frames = Any
"""A DataFrame, or DataFrames by each controller's name."""
Controllers = Mapping[str, Any] | Sequence[Any]
"""Entries as on the command line, or functions, classes and models, in a list or by their names."""

_SIMULATOR_OF = {"env": "gym", "rollout": "function", "signals": "gym"}
_LISTS_WITHOUT_A_DEFAULT = {"clip": 1, "sim.seeds": 1, "scenario.course.segments": 2}  # with their depths


@dataclass
class Request:
    overrides: list[Override] = field(default_factory=list)
    controllers: dict[str, Any] = field(default_factory=dict)  # the objects among them, by their names
    simulator_objects: dict[str, Any] = field(default_factory=dict)  # by their keys under `sim`
    frames: Any = None  # the DataFrames that were given as `traces` or `results`

    @property
    def keys(self) -> list[str]:
        return [override.key for override in self.overrides]


def request_for(
    arguments: Sequence[str], keys: Mapping[str, Any], *, sweeps: bool = False, **common: object
) -> Request:
    """Gather a call's override strings, its `common` keywords, of which None was not given, and its other `keys`.

    A command calls this first, with its `locals()`. A keyword replaces a string with the same key. With `sweeps`, a
    list in place of one value is swept.
    """
    for argument in arguments:
        if not isinstance(argument, str):
            raise InputError(f"give settings as keywords or as KEY=VALUE strings, not as {type(argument).__name__}")
    keywords: dict[str, Any] = {key: value for key, value in common.items() if value is not None} | dict(keys)
    request = Request()
    if keywords.get("out") is False or keywords.get("out") is True:
        raise InputError("this command needs a folder as `out`, or none for a new one under outputs/")
    for key in ("traces", "results"):
        given: Any = keywords.get(key)
        is_a_list_of_frames = isinstance(given, list | tuple) and not all(map(_is_path, given))
        is_a_result = hasattr(given, "folder") and not _is_path(given)
        if hasattr(given, "columns") or isinstance(given, Mapping) or is_a_list_of_frames:
            request.frames = keywords.pop(key)
        elif is_a_result and given.folder.exists():
            keywords[key] = given.folder
        elif is_a_result:
            request.frames = keywords.pop(key).traces
    listed = _take_controllers(keywords.pop("controllers", None), request)
    values = dict(item for key, value in keywords.items() for item in _dotted(key, value))
    _take_simulator(values, request, has_its_name=any(each.key == "sim" for each in parse(arguments)))
    values |= listed
    depths = _list_depths(arguments, values) if sweeps else {}
    texts = {key: _as_text(key, value, depths.get(key, 0) if sweeps else None) for key, value in values.items()}
    request.overrides = [Override(*item) for item in (dict(parse(arguments)) | texts).items()]
    return request


def _take_controllers(controllers: object, request: Request) -> dict[str, object]:
    """Put the objects among the controllers into the request, and return the key that lists the rest, if one must."""
    if controllers is None:
        return {}
    if isinstance(controllers, Mapping):
        if not all(isinstance(name, str) and name.strip() for name in controllers):
            raise InputError("controllers must map names to functions or classes, as in controllers={'mine': steer}")
        request.controllers = dict(controllers)
        return {}
    entries = []
    for each in controllers if _is_list(controllers) else [controllers]:  # type: ignore[attr-defined]
        if isinstance(each, str | os.PathLike | numbers.Number) or _is_list(each):
            entries.append(each)
            continue
        name = _name_of(each)
        if not name.isidentifier() or name in request.controllers:
            raise InputError("controllers need names of their own; give them as in controllers={'mine': steer}")
        request.controllers[name] = each
        entries.append(name)
    return {"controllers": entries}


def _take_simulator(values: dict[str, Any], request: Request, has_its_name: bool) -> None:
    """Turn `env`, `rollout` and `system` into keys under `sim`, with a label in place of each object."""
    shorthands = [key for key in ("env", "rollout", "system") if key in values]
    if len(shorthands) > 1:
        raise InputError(f"give one simulator, not both {shorthands[0]} and {shorthands[1]}")
    for key in shorthands:
        given = values.pop(key)
        if key == "system" or isinstance(given, System):
            if not isinstance(given, System):
                raise InputError(f"system must be an instance of a subclass of stlrisk.sim.System, not {given!r:.60}")
            timing = {"sim.dt": given.dt, "sim.duration": given.duration}
            values |= {name: value for name, value in timing.items() if name not in values}
            request.simulator_objects["rollout"] = SystemRollout(given)
            values["sim.rollout"] = f"<{type(given).__name__}>"
        else:
            values[f"sim.{key}"] = given
    for role, name in _SIMULATOR_OF.items():
        given = values.get(f"sim.{role}")
        if given is not None and not has_its_name:
            values.setdefault("sim", name)
        if given is not None and not isinstance(given, str) and not _is_list(given):
            request.simulator_objects[role] = given
            values[f"sim.{role}"] = f"<{_name_of(given)}>"


def _name_of(given: object) -> str:
    given = getattr(given, "func", given)  # of a partial
    return str(getattr(given, "__name__", type(given).__name__)).strip("<>").replace("lambda", "a lambda")


def _dotted(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Spell a nested value out as dotted keys. Under a group's key, `name` chooses the option."""
    if key == "specs" and isinstance(value, Mapping):
        yield key, json.dumps(value if "specs" in value else {"specs": value}, default=list)
        return
    if key == "scenario" and hasattr(getattr(value, "course", None), "nodes"):
        yield from _keys_of_a_scenario(value)
        return
    is_an_object = key.removeprefix("sim.") in (*_SIMULATOR_OF, "system")
    if is_dataclass(value) and not isinstance(value, type) and not is_an_object:
        value = {each.name: getattr(value, each.name) for each in fields(value)}
    if not isinstance(value, Mapping) or (key.startswith("sim.kwargs") and not _has_plain_keys(value)):
        yield key, value
        return
    for name, part in value.items():
        yield from [(key, part)] if key in GROUPS and name == "name" else _dotted(f"{key}.{name}", part)


def _has_plain_keys(mapping: Mapping[object, object]) -> bool:
    """Whether dotted keys can build this dict again, as it is."""
    return bool(mapping) and all(isinstance(name, str) and "." not in name for name in mapping)


def _keys_of_a_scenario(scenario: Any) -> Iterator[tuple[str, Any]]:
    """The keys that build a `Scenario` again."""
    from stlrisk.sim.scene.car import CARS

    cars = [name for name, car in {"kinematic": None, **CARS}.items() if car == scenario.car]
    if not scenario.course.arcs or not cars or scenario.mount != type(scenario.mount)():
        raise InputError(
            "a Scenario must have a course of segments, a shipped car and the usual camera. Give any other by its "
            "keys, as in scenario={'course': {'file': 'track.csv'}}"
        )
    segments, start = scenario.course.arcs
    yield from {"scenario": "base", "scenario.course.segments": segments, "scenario.course.start": start}.items()
    yield from {"sim.car": cars[0], "sim.steering": scenario.steering}.items()
    for each in fields(scenario):
        if each.name not in ("course", "car", "steering", "mount"):
            yield from _dotted(f"scenario.{each.name}", getattr(scenario, each.name))


def _list_depths(arguments: Sequence[str], values: Mapping[str, Any]) -> dict[str, int]:
    """How many levels of list one value of each key has, for the keys that have any."""
    groups = [each for each in parse(arguments) if each.key == "sim" and len(each.choices()) == 1]
    groups += [Override("sim", values["sim"])] if isinstance(values.get("sim"), str) else []
    defaults = flatten(compose("run", groups[-1:]))
    return {key: 1 for key, value in defaults.items() if isinstance(value, list)} | _LISTS_WITHOUT_A_DEFAULT


def _as_text(key: str, value: Any, depth: int | None) -> str:
    """Write a value as an override would. One with more than `depth` levels of list is written as a sweep."""
    if depth is not None and _depth(value) > depth:
        return ",".join(_as_text(key, each, None) for each in value)
    if _is_list(value):
        return f"[{','.join(_as_text(key, each, None) for each in value)}]"
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if value is None or isinstance(value, bool):
        return json.dumps(value)
    if isinstance(value, numbers.Real):
        return repr(value)
    if isinstance(value, Mapping):
        return f"{{{','.join(f'{name}:{_as_text(key, part, None)}' for name, part in value.items())}}}"
    if not isinstance(value, str | os.PathLike):
        raise InputError(
            f"{key} takes numbers, text, flags, lists and dicts, not {type(value).__name__}. To hand an object to your "
            "simulator, bind it with functools.partial"
        )
    return _quoted(os.fspath(value), Override(key, "").is_text)


def _quoted(text: str, is_taken_as_typed: bool) -> str:
    """Quote a text if it would otherwise be read as something else."""
    if not is_taken_as_typed:
        is_word = text.isidentifier() and text.casefold() not in ("null", "true", "false", "nan", "inf")
        return text if is_word else QuotedString(text, Quote.single).with_quotes()
    if split_commas(text) == [text] and text not in ("", "null") and text[0] not in "'\"[":
        return text
    return f"'{text}'" if '"' in text else f'"{text}"'


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or bool(getattr(value, "ndim", 0) and hasattr(value, "tolist"))


def _depth(value: Any) -> int:
    return 1 + max(map(_depth, value), default=0) if _is_list(value) else 0
