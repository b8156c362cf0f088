"""Reads a model's output as an action, where its shape and type leave no doubt."""

from __future__ import annotations

from typing import Any, Callable, Mapping

import numpy as np

from ..kit.faults import ControllerFault
from ..kit.models import kind_of


def from_outputs(outputs: Mapping[str, Any], space: Any, masks: Callable[[], Any] | None = None) -> Any:
    """The action in a model's outputs: the one that is named `action`, or else the only one that can be an action."""
    named = {name: value for name, value in outputs.items() if name in ("action", "actions")}
    readings = [_read(np.asarray(value), space) for value in (named or outputs).values()]
    actions = [action for action in readings if action is not None]
    if len(actions) != 1:
        found = ", ".join(f"{np.asarray(value).dtype}{list(np.shape(value))}" for value in outputs.values())
        raise ControllerFault(
            f"{'more than one' if actions else 'none'} of its outputs ({found}) can be read as an action of {space}. "
            "Export it with the action as its only output, or call it from a function, as FILE.py:NAME"
        )
    if kind_of(space) == "Box" and ((actions[0] < space.low - 1e-6) | (actions[0] > space.high + 1e-6)).any():
        raise ControllerFault(
            f"it gave {actions[0]}, which is outside {space}, and only you know whether to clip or scale that. Export "
            "it with that step, or call it from a function, as FILE.py:NAME"
        )
    if masks and not _is_allowed(actions[0], space, np.ravel(masks())):
        raise ControllerFault(
            f"it chose {actions[0]}, which the environment's action_masks forbid, and only you know whether it was "
            "trained with them. Call it from a function of (obs, env) that applies them or not, as FILE.py:NAME"
        )
    return actions[0]


def _is_allowed(action: Any, space: Any, masks: Any) -> bool:
    choices = np.ravel(space.n if kind_of(space) == "Discrete" else getattr(space, "nvec", 0))
    if choices.sum() != masks.size:
        return True
    return bool(masks[np.cumsum(choices) - choices + np.ravel(action - getattr(space, "start", 0))].all())


def _read(output: Any, space: Any) -> Any:
    """An output as an action, or None. Floats are scores of discrete choices only if there is one for each choice."""
    kind = kind_of(space)
    if kind not in ("Box", "Discrete", "MultiDiscrete", "MultiBinary"):
        return None
    is_float = output.dtype.kind == "f"
    if output.size == np.prod(space.shape) and (kind == "Box" or not is_float):
        return output.reshape(space.shape)
    choices = np.ravel(space.n if kind == "Discrete" else getattr(space, "nvec", 0))
    if not is_float or output.size != choices.sum() or output.squeeze().ndim != 1:
        return None
    if np.isnan(output).any():
        raise ControllerFault("its output holds NaN")
    best = [scores.argmax() for scores in np.split(output.ravel(), np.cumsum(choices)[:-1])]
    return np.reshape(best, space.shape) + getattr(space, "start", 0)
