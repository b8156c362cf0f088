"""Reads users' YAML files, and refuses the forms that YAML would change silently."""

from pathlib import Path
from typing import Any

import yaml

from ..errors import InputError
from ..logs.formats.text import read_text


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
