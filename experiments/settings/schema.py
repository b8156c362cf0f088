"""Converts plain config data to typed dataclasses, with Pydantic. The errors name the key and the fix."""

import dataclasses
from functools import cache, lru_cache
from typing import Any, TypeVar, cast, get_args, get_origin, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from stlrisk.risk.errors import suggestion

from ..errors import InputError

T = TypeVar("T")
_WORDS = {"int": "a whole number", "float": "a number", "bool": "true or false", "string": "text"}


def build(kind: type[T], data: Any, key: str = "") -> T:
    """Build the dataclass `kind` from `data`. `key` is where `data` stands in the config, for messages."""
    prefix = [key] if key else []
    _refuse_false_numbers(kind, data, prefix)
    try:
        return cast(T, _adapter(cast(Any, kind)).validate_python([data])[0])
    except ValidationError as error:
        raise _explained(kind, prefix, error.errors()) from None


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    """Make a validator for a list of `kind`, since Pydantic takes no settings for a plain dataclass itself."""
    return TypeAdapter(list[kind], config=ConfigDict(extra="forbid", coerce_numbers_to_str=True))


def _refuse_false_numbers(kind: Any, data: Any, prefix: list[str], location: tuple[str, ...] = ()) -> None:
    """Refuse `true` and `nan` as numbers, and 1 as `true`, all of which Pydantic would let pass."""
    if isinstance(data, dict):
        for name, item in data.items():
            _refuse_false_numbers(kind, item, prefix, (*location, str(name)))
    elif isinstance(data, list | tuple):
        for item in data:
            _refuse_false_numbers(kind, item, prefix, location)
    elif data is not None:
        keys, wanted = _locate(kind, location)
        scalar = _leaves(wanted)[0]
        is_nan = str(data).lower().lstrip("+-") == "nan"
        is_leaf = get_origin(wanted) is not dict and scalar in (int, float, bool)
        if is_leaf and (is_nan or isinstance(data, bool) != (scalar is bool)):
            raise InputError(f"{'.'.join([*prefix, *keys])} must be {_WORDS[scalar.__name__]}, not {data!r}")


@lru_cache(maxsize=4096)
def _locate(kind: Any, location: tuple[int | str, ...]) -> tuple[tuple[str, ...], Any]:
    """Follow an error's location to its config keys and the type there. An unknown key gives its parent's type."""
    keys = []
    for step in location:
        options = [option for option in (kind, *get_args(kind)) if option is not type(None)]
        record = next((option for option in options if dataclasses.is_dataclass(option)), None)
        if get_origin(kind) is dict:
            keys.append(str(step))
            kind = get_args(kind)[1]
        elif record and record is not kind and step in (getattr(record, "__name__", ""), "str"):
            kind = record  # pydantic names each side of a union
        elif record:
            keys.append(str(step))
            kind = get_type_hints(record).get(str(step), record)
    return tuple(keys), kind


def _leaves(kind: Any) -> list[Any]:
    """The plain types or literal values that a type is made of."""
    return [leaf for part in get_args(kind) for leaf in _leaves(part)] or [kind]


def _explained(kind: Any, prefix: list[str], errors: list[ErrorDetails]) -> Exception:
    unknown = [error for error in errors if error["type"] == "unexpected_keyword_argument"]
    error = (unknown or errors)[0]  # a mistyped key also explains a missing one
    problem = error["type"]
    found = error["input"]
    location = error["loc"][1:]
    if problem == "value_error":
        own: Exception = error["ctx"]["error"]  # from a dataclass's __post_init__
        return own
    keys, wanted = _locate(kind, location)
    key = ".".join([*prefix, *keys])
    if unknown:
        return InputError(f"unknown key {key!r}. {suggestion(keys[-1], get_type_hints(wanted))}")
    if problem == "literal_error":
        words = [leaf for leaf in _leaves(wanted) if isinstance(leaf, str)]
        return InputError(f"{key} cannot be {found!r}. {suggestion(str(found), words)}")
    if problem == "missing" and isinstance(location[-1], str):
        return InputError(f"the key {key!r} is missing")
    if problem in ("missing", "too_long", "tuple_type"):
        indices = sum(isinstance(step, int) for step in location)
        size = _size(wanted, depth=indices - 1 if problem == "missing" else indices)
        return InputError(f"{key} must be a list{f' of {size} values' if size else ''} in brackets, not {found!r}")
    if problem in ("dataclass_type", "dict_type"):
        return InputError(f"{key or 'the file'} must hold keys and values, not {found!r:.60}")
    return InputError(f"{key} must be {_WORDS.get(problem.partition('_')[0], 'a whole number')}, not {found!r}")


def _size(kind: Any, depth: int) -> int | None:
    """How many values the tuple that lies `depth` tuples down must have, if that is fixed."""
    parts = get_args(kind)
    if get_origin(kind) is not tuple:
        return _size(parts[0], depth) if parts else None
    if depth:
        return _size(parts[0], depth - 1)
    return None if parts[-1] is ... else len(parts)
