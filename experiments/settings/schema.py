"""Plain config data to typed dataclasses, with errors that name the key."""

import dataclasses
import math
import types
from pathlib import Path
from typing import Any, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import yaml

from stlrisk.risk.errors import suggestion

from ..errors import InputError
from ..logs.text import read_text

T = TypeVar("T")
_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def build(kind: type[T], data: Any, key: str = "") -> T:
    return cast(T, _convert(kind, data, key))


def _join(key: str, name: object) -> str:
    return f"{key}.{name}" if key else str(name)


def _convert(kind: Any, data: Any, key: str) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, types.UnionType):
        if data is None and type(None) in arguments:
            return None
        fitting = [option for option in arguments if dataclasses.is_dataclass(option) == isinstance(data, dict)]
        return _convert((fitting or arguments)[0], data, key)
    if origin is Literal:
        if data not in arguments:
            raise InputError(f"{key} cannot be {data!r}. {suggestion(str(data), arguments)}")
        return data
    if origin is tuple:
        size = None if arguments[-1] is ... else len(arguments)
        if not isinstance(data, list | tuple) or size not in (None, len(data)):
            raise InputError(f"{key} must be a list{f' of {size} values' if size else ''} in brackets, not {data!r}")
        return tuple(_convert(arguments[0], item, key) for item in data)
    if origin is dict or dataclasses.is_dataclass(kind):
        if not isinstance(data, dict):
            raise InputError(f"{key or 'the file'} must hold keys and values, not {data!r:.60}")
        if origin is dict:
            return {str(name): _convert(arguments[1], item, _join(key, name)) for name, item in data.items()}
        return _dataclass(kind, data, key)
    return data if kind is Any else _scalar(kind, data, key)


def _dataclass(kind: Any, data: dict[Any, Any], key: str) -> Any:
    hints, fields = get_type_hints(kind), {field.name: field for field in dataclasses.fields(kind)}
    for name in data:
        if name not in fields:
            raise InputError(f"unknown key {_join(key, name)!r}. {suggestion(str(name), fields)}")
    for name, field in fields.items():
        if name not in data and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"the key {_join(key, name)!r} is missing")
    return kind(**{name: _convert(hints[name], item, _join(key, name)) for name, item in data.items()})


def _scalar(kind: type, data: Any, key: str) -> Any:
    if isinstance(data, bool) == (kind is bool) and isinstance(data, str | int | float):
        if kind in (bool, str):
            return kind(data)
        try:
            number = float(data)  # YAML reads 1e-3 as text
        except (ValueError, OverflowError):
            number = math.nan
        if kind is float and not math.isnan(number):
            return number
        if kind is int and number.is_integer():
            return data if isinstance(data, int) else int(number)
    raise InputError(f"{key} must be {_WORDS[kind]}, not {data!r}")


class _Loader(yaml.SafeLoader):
    """Keeps keys as written, and refuses a repeated one, which YAML would let replace the first."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value!r} appears twice", problem_mark=key.start_mark)
                seen.add(key.value)
                key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        # A lone ! is an empty tag, which YAML drops without a word: "! G x > 0" would lose its negation.
        for token in yaml.scan(text, _Loader):
            if isinstance(token, yaml.TagToken):
                raise yaml.MarkedYAMLError(problem="a value starts with !", problem_mark=token.start_mark)
        data = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        hint = "indent with spaces, and quote any value that has ': ' or starts with a symbol"
        raise InputError(f"{path}, line {line}: {error.problem}; {hint}") from None
    except (yaml.YAMLError, RecursionError, ValueError):
        raise InputError(f"{path} is not a YAML file") from None
    if not isinstance(data, dict) or not data:
        raise InputError(f"{path} must hold keys and values, one `key: value` to a line")
    return data
