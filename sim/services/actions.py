"""Checks what a controller chose against the action space."""

from __future__ import annotations

from typing import Any, Mapping

from ..kit.faults import ControllerFault
from ..kit.models import kind_of


def checked(action: Any, space: Any, kind: str) -> Any:
    """The action as the environment takes it. One outside a Box's bounds is passed on, as a bare loop would."""
    if kind == "Discrete" and type(action) is int and 0 <= action - getattr(space, "start", 0) < space.n:
        return action
    fitted = _fitted(action, space, kind)
    if fitted is None:
        shown = " ".join(repr(action).split())[:200]
        is_pair = isinstance(action, tuple) and len(action) == 2 and action[1] is None
        hint = " Return model.predict(obs)[0], without the state." if is_pair else ""
        raise ControllerFault(f"it returned {shown}, which is not an action of {space}.{hint}")
    return fitted


def _fitted(action: Any, space: Any, kind: str) -> Any:
    if not kind or action is None:
        return action
    import numpy as np  # an environment without spaces may do without it

    if kind == "Dict":
        if not isinstance(action, Mapping) or set(action) != set(space.spaces):
            return None
        return {key: checked(action[key], part, kind_of(part)) for key, part in space.spaces.items()}
    if kind == "Tuple":
        if not isinstance(action, (tuple, list, np.ndarray)) or len(action) != len(space.spaces):
            return None
        return tuple(checked(each, part, kind_of(part)) for each, part in zip(action, space.spaces))
    try:
        values = np.asarray(action.detach().cpu() if hasattr(action, "detach") else action)
        if values.shape != space.shape and values.squeeze().shape == tuple(n for n in space.shape if n != 1):
            values = values.reshape(space.shape)
    except ValueError:
        return None
    if values.shape != space.shape or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        return None
    if kind == "Box":
        return values if values.dtype.kind == "f" else values.astype(space.dtype)
    whole = values.astype(space.dtype)
    fitted = int(whole) if kind == "Discrete" else whole
    return fitted if (whole == values).all() and space.contains(fitted) else None


def in_own_precision(action: Any, chosen: Any, space: Any, kind: str) -> Any:
    """Give a checked action the type of its Box. An array that was `chosen` keeps its own, as in a loop."""
    if kind == "Dict" and action is not None:
        return {
            key: in_own_precision(action[key], chosen[key], part, kind_of(part)) for key, part in space.spaces.items()
        }
    if kind == "Tuple" and action is not None:
        parts = zip(action, chosen, space.spaces)
        return tuple(in_own_precision(each, given, part, kind_of(part)) for each, given, part in parts)
    is_array = getattr(chosen, "ndim", 0) > 0
    if kind != "Box" or action is None or is_array or space.dtype.kind != "f":
        return action
    return action.astype(space.dtype)
