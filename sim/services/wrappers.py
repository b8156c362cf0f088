"""Watches what a step does to the layers under the outermost wrapper: how often each steps, and which are reset."""

from __future__ import annotations

import copy
import re
from typing import Any, Callable, Mapping, Sequence

_FINAL = re.compile(r"(final|terminal)_(obs|observation|info)")


class Watch:
    """Stands in a layer's `step` and `reset` during a step of the outermost. A copy of the layer gets a copy of this.

    Attributes:
        steps: how often the layer was stepped since `open`.
        last: the observation and `info` of its last step, if it was then reset.
        fresh: the `info` of that reset.
    """

    def __init__(self, layer: Any) -> None:
        self._layer = layer

    def open(self, before_reset: Callable[[Any, Any], object]) -> None:
        self.steps = 0
        self.last: tuple[Any, Mapping[str, Any]] | None = None
        self.fresh: Mapping[str, Any] = {}
        # A lambda, since a deep copy of a method would copy its owner too.
        self._before_reset: Callable[..., object] = lambda *last: before_reset(*last)
        self._result: Sequence[Any] = ()
        layer, attributes = self._layer, vars(self._layer)
        self._step, self._reset = layer.step, layer.reset
        self._has_own = "step" in attributes, "reset" in attributes
        attributes["step"], attributes["reset"] = self.step, self.reset

    def close(self) -> None:
        attributes = vars(self._layer)
        del attributes["step"], attributes["reset"]
        if self._has_own[0]:
            attributes["step"] = self._step
        if self._has_own[1]:
            attributes["reset"] = self._reset

    def step(self, *arguments: Any, **keywords: Any) -> Any:
        self.steps += 1
        self._result = self._step(*arguments, **keywords)
        return self._result

    def reset(self, *arguments: Any, **keywords: Any) -> Any:
        if self._result and self.last is None:
            info = next((part for part in self._result[:0:-1] if isinstance(part, Mapping)), {})
            self.last = copy.deepcopy(self._result[0]), dict(info)  # a reset may overwrite either in place
            self._before_reset(*self.last)
        result = self._reset(*arguments, **keywords)
        if isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping):
            self.fresh = result[1]
        return result


def last_step(
    observation: Any, info: Mapping[str, Any], layers: Sequence[Any], watches: Sequence[Watch]
) -> tuple[Any, Mapping[str, Any]]:
    """The observation and `info` that an episode ended with, where a step gave those of the next one instead."""
    keys = {key: _FINAL.fullmatch(str(key).lstrip("_")) for key in info}
    kept = {match[2][:3]: info[key] for key, match in keys.items() if match and key == match[0]}
    others = {key: value for key, value in info.items() if not keys[key]}
    for depth, watch in enumerate(watches, 1):
        if watch.last is not None:
            observation, last_info = watch.last
            for layer in reversed(layers[:depth]):
                if callable(getattr(type(layer), "observation", None)):
                    observation = layer.observation(observation)
            added = {key: value for key, value in others.items() if key not in watch.fresh}
            return observation, {**added, **last_info}
    if kept.get("obs") is not None:
        observation = kept["obs"]
    return observation, kept["inf"] if isinstance(kept.get("inf"), Mapping) else others
