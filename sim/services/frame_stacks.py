"""Stacks an environment's observations for a policy that was trained behind VecFrameStack."""

from __future__ import annotations

import collections
from typing import Any, Callable

import numpy as np

from ..kit.faults import ControllerFault
from ..kit.models import kind_of

Stack = Callable[[Any], Any]


def shapes_of(space: Any) -> Any:
    return {key: part.shape for key, part in space.spaces.items()} if kind_of(space) == "Dict" else space.shape


def stacking(name: str, trained: Any, offered: Any, is_declared: bool) -> Callable[[], Stack] | None:
    """What makes each episode's stack, or None if the policy takes the observations as they are."""
    if kind_of(trained) == kind_of(offered) == "Dict" and set(trained.spaces) <= set(offered.spaces):
        parts = {key: stacking(name, part, offered.spaces[key], is_declared) for key, part in trained.spaces.items()}
        makers = {key: maker for key, maker in parts.items() if maker}
        return (lambda: _by_key({key: maker() for key, maker in makers.items()})) if makers else None
    if kind_of(trained) != "Box" or kind_of(offered) != "Box":
        return None
    is_image = len(offered.shape) == 3 and offered.dtype == np.uint8
    axis = 0 if is_image and np.argmin(offered.shape) == 0 else -1
    shapes = [trained.shape]
    if is_image and axis == -1:
        shapes.append((*trained.shape[1:], trained.shape[0]))  # training puts an image's channels first
    if offered.shape in shapes or not offered.shape:
        return None
    for shape in shapes:
        count = shape[axis] // offered.shape[axis] if shape else 0
        low = np.repeat(offered.low, count, axis)
        if low.shape != shape:
            continue
        shows_it = is_image or (len(np.unique(low)) > 1 and np.array_equal(low, trained.low))
        if not (shows_it or is_declared):
            raise ControllerFault(
                f"it takes observations of shape {trained.shape}, but the environment gives {offered.shape}. If it "
                f"was trained behind VecFrameStack, give it as {name}:stack; otherwise wrap the environment as in "
                "training"
            )
        return lambda: _stack(count, axis, offered)
    return None


def _by_key(stacks: dict[str, Stack]) -> Stack:
    return lambda observation: {**observation, **{key: stack(observation[key]) for key, stack in stacks.items()}}


def _stack(count: int, axis: int, space: Any) -> Stack:
    """As in VecFrameStack, the frames before an episode's first are zeros."""
    frames = collections.deque([np.zeros(space.shape, space.dtype)] * count, count)

    def stack(observation: Any) -> Any:
        frames.append(np.array(observation, space.dtype))
        return np.concatenate(list(frames), axis)

    return stack
