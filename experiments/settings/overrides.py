"""Command-line overrides. Hydra's grammar reads most; free text such as formulas and paths is taken as typed."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from ..errors import InputError

GROUPS = ("scenario", "sim", "specs", "risk", "training", "sweep")
_TEXT = (
    *GROUPS, "formula", "out", "traces", "spec_file", "weights", "cluster", "experiment", "decimal", "controllers",
    "scenario.course.file", "scenario.course.opendrive", "stop_on.spec", "sim.car", "sim.python",
    "sim.env", "sim.rollout", "sim.signals", "sim.crashed",
    "rocbf", "sheet", "controller", "episode", "spec", "replay", "results", "metric", "group", "over",
)  # fmt: skip
_MOST_VALUES = 1000


class Override(NamedTuple):
    key: str
    value: str

    @property
    def is_text(self) -> bool:
        return self.key in _TEXT or self.key.startswith("columns.")

    @property
    def is_launcher(self) -> bool:
        return self.key.startswith(("hydra/launcher", "hydra.launcher."))

    def text(self) -> str | list[str] | None:
        """The value of a text key."""
        if self.key in ("controllers", "results", "metric") or (self.key == "over" and self.value != "null"):
            listed = self.value.startswith("[") and self.value.endswith("]")
            return [_unquote(item) for item in split_commas(self.value[1:-1] if listed else self.value) if item]
        return None if self.value == "null" else _unquote(self.value)

    def typed(self) -> Any:
        """The value of any other key, by Hydra's grammar."""
        return _parsed(self.value).value()

    def choices(self) -> list[str]:
        """The values that it sweeps over."""
        if self.key in ("out", "decimal") or self.is_launcher:
            return [self.value]
        if self.is_text:
            return split_commas(self.value)
        try:
            parsed = _parsed(self.value)
            if not parsed.is_sweep_override():
                return [self.value]
            values = [value for value, _ in zip(parsed.sweep_string_iterator(), range(_MOST_VALUES + 1), strict=False)]
        except (HydraException, ValueError):
            raise InputError(
                f"cannot read the value in {self.key}={self.value}; lists go in [brackets], and other text in quotes"
            ) from None
        if not 0 < len(values) <= _MOST_VALUES:
            raise InputError(f"{self.key}={self.value} must give between 1 and {_MOST_VALUES} values")
        return values


@lru_cache(maxsize=4096)
def _parsed(value: str) -> Any:
    return OverridesParser.create().parse_override(f"key={value}")


def parse(arguments: Iterable[str]) -> list[Override]:
    """Later overrides of a key replace earlier ones."""
    found = {}
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if not equals or not key.strip("+"):
            raise InputError(f"{argument!r:.80} is not KEY=VALUE; put shell quotes round an override with spaces in it")
        if not value.strip():
            raise InputError(f"{key}= has no value; give one, or leave the key out")
        found[key.strip().lstrip("+")] = value.strip()
    return [Override(key, value) for key, value in found.items()]


def _unquote(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def split_commas(text: str) -> list[str]:
    """Split at commas outside brackets and quotes."""
    parts = [""]
    depth = 0
    quote = ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"" and not parts[-1].strip():
            quote = character
        elif character == "," and depth == 0:
            parts.append("")
            continue
        elif character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        parts[-1] += character
    return [part.strip() for part in parts]
