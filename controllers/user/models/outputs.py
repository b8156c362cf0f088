"""Finds the steering and the recurrent state among what a model returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stlrisk.controllers.card import ModelCard
from stlrisk.sim import ControllerError
from stlrisk.sim.loop.controller import as_steering


class UnclearOutputs(ControllerError):
    """The model ran, but the card does not say which of its outputs is which."""


def steering_and_state(card: ModelCard, returned: Any, batch: int) -> list[np.ndarray]:
    """List the (batch,) steering in the model's own unit, and then each recurrent state with its batch axis first."""
    named = returned.items() if isinstance(returned, Mapping) else enumerate(_flattened(returned))
    outputs = {str(name): value for name, value in named}
    carried = [_name(outputs, state.output, "state.output") for state in card.state]
    steering = outputs[_steering_name(card, outputs, carried)]
    if card.steering_column is not None:
        steering = _column(_array(steering), card.steering_column, batch)
    elif len(shape := np.shape(steering)) == 2 and shape[1] > 1:
        raise UnclearOutputs(
            f"it returned shape {tuple(shape)}; say which column steers with `steering_column` in a card, from 0"
        )
    found: list[np.ndarray] = [as_steering(steering, batch)]
    for state, name in zip(card.state, carried, strict=True):
        values = _array(outputs[name])
        if values.shape != tuple(batch if size == "batch" else size for size in state.shape):
            raise UnclearOutputs(f"its output {name!r} has shape {values.shape}, not the state's {list(state.shape)}")
        found.append(np.moveaxis(values, state.shape.index("batch"), 0))
    return found


def _flattened(returned: Any) -> list[Any]:
    if isinstance(returned, tuple | list):
        return [value for part in returned for value in _flattened(part)]
    return [returned]


def _name(outputs: Mapping[str, Any], wanted: int | str, key: str) -> str:
    names = list(outputs)
    if isinstance(wanted, str) and wanted in names:
        return wanted
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    raise UnclearOutputs(f"{key} must be one of the outputs {names}, by name or by place from 0, not {wanted!r}")


def _steering_name(card: ModelCard, outputs: Mapping[str, Any], carried: list[str]) -> str:
    if card.steering_output is not None:
        name = _name(outputs, card.steering_output, "steering_output")
        if name in carried:
            raise UnclearOutputs(f"the output {name!r} is given as both steering_output and a state; correct one")
        return name
    others = [name for name in outputs if name not in carried]
    if len(others) != 1:
        raise UnclearOutputs(
            f"it has the outputs {others}. Name a YAML file that holds `model: FILE` and says which steers, as in "
            "`steering_output: 0`. A Stable-Baselines3 export records neither its scales nor its action limits: "
            "give `trained_in: make_env`, or else `inputs` and `output_limit` too"
        )
    return others[0]


def _column(values: np.ndarray, column: int, batch: int) -> np.ndarray:
    if values.ndim == 1 and batch == 1:  # a model without a batch axis
        values = values[None]
    if values.ndim != 2 or not 0 <= column < values.shape[1]:
        raise UnclearOutputs(f"steering_column is {column}, counted from 0, but the output has shape {values.shape}")
    return values[:, column]


def _array(tensor: Any) -> np.ndarray:
    return np.asarray(tensor.detach().cpu() if hasattr(tensor, "detach") else tensor)
