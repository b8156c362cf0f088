"""Reads users' YAML files, and refuses the forms that YAML would change silently."""

import re
from pathlib import Path
from typing import Any

import yaml

from ..errors import InputError
from ..user_files import read_text

_LAYOUT_SPACES = re.compile(r"^[ \xa0]+|(?<=[:,])\xa0", re.MULTILINE)  # text from a web page has no-break spaces
_NOT_DECIMAL = re.compile(r"[-+]?(0+[1-7][0-7]+|[\d_]+(:\d+)+(\.\d*)?)")  # YAML reads 010 as 8, and 1:30 as 90
_LAYOUT_HINT = "indent with spaces, and quote any value that has ': ' or starts with a symbol"


class _Loader(yaml.SafeLoader):
    """Keeps keys as written. Refuses a repeated key, and a number that YAML would not read as it looks."""

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        if node.tag.endswith((":int", ":float")) and _NOT_DECIMAL.fullmatch(node.value):
            problem = f"YAML would read {node.value} as {super().construct_object(node)}"
            raise _mistake(node, problem, "write a plain decimal number, or quote it if it is text")
        return super().construct_object(node, deep)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, value in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value!r} appears twice", problem_mark=key.start_mark)
                if node.flow_style and value.value == "" and (":" in key.value or key.value.isdigit()):
                    hint = "put a space after each colon, and write decimals with a point"
                    raise _mistake(key, f"{key.value!r} is read as a key without a value", hint)
                seen.add(key.value)
                key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


def _mistake(node: yaml.Node, problem: str, hint: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark, note=hint)


def read_yaml(path: Path) -> dict[str, Any]:
    text = _LAYOUT_SPACES.sub(lambda spaces: " " * len(spaces[0]), read_text(path))
    try:
        # A lone ! is an empty tag, which YAML drops without a word: "! G x > 0" would lose its negation.
        for token in yaml.scan(text, _Loader):
            if isinstance(token, yaml.TagToken):
                raise yaml.MarkedYAMLError(problem="a value starts with !", problem_mark=token.start_mark)
        data = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise InputError(f"{path}, line {line}: {error.problem}; {error.note or _LAYOUT_HINT}") from None
    except (yaml.YAMLError, RecursionError, ValueError):
        raise InputError(f"{path} is not a YAML file") from None
    if not isinstance(data, dict) or not data:
        raise InputError(f"{path} must hold keys and values, one `key: value` to a line")
    return data
