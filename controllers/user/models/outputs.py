"""Finds the command and the recurrent state among what a model returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stlrisk.controllers.card import ModelCard
from stlrisk.sim import ControllerError
from stlrisk.sim.loop.commands import as_steering


class UnclearOutputs(ControllerError):
    """The model ran, but the card does not say which of its outputs is which."""


def command_and_state(card: ModelCard, returned: Any, batch: int) -> list[np.ndarray]:
    """List the card's outputs as (batch, outputs) in the model's own units, and then each state, batch axis first."""
    named = returned.items() if isinstance(returned, Mapping) else enumerate(_flattened(returned))
    outputs = {str(name): value for name, value in named}
    carried = [_name(outputs, state.output, "state.output") for state in card.state]
    if len(card.outputs) == 1:
        found = [_steering(card, outputs[_steering_name(card, outputs, carried)], batch)[:, None]]
    else:
        found = [_whole_command(card, outputs, carried, batch)]
    for state, name in zip(card.state, carried, strict=True):
        values = _array(outputs[name])
        if values.shape != tuple(batch if size == "batch" else size for size in state.shape):
            raise UnclearOutputs(f"its output {name!r} has shape {values.shape}, not the state's {list(state.shape)}")
        found.append(np.moveaxis(values, state.shape.index("batch"), 0))
    return found


def _steering(card: ModelCard, steering: Any, batch: int) -> np.ndarray:
    if card.steering_column is not None:
        steering = _column(_array(steering), card.steering_column, batch)
    elif len(shape := np.shape(steering)) == 2 and shape[1] > 1:
        raise UnclearOutputs(
            f"it returned shape {tuple(shape)}; name the columns in a card, as in `outputs: [steer, throttle, brake]`, "
            "or to use only the one that steers, give its `steering_column`, from 0"
        )
    return as_steering(steering, batch)


def _whole_command(card: ModelCard, outputs: Mapping[str, Any], carried: list[str], batch: int) -> np.ndarray:
    """Find the card's outputs: by their names, or else as the columns of the model's outputs, in order."""
    names = [name for name in outputs if name not in carried]
    if card.steering_output is not None:
        names = [_steering_name(card, outputs, carried)]
    elif set(card.outputs) <= set(names):
        names = list(card.outputs)
    arrays = [_array(outputs[name]) for name in names]
    are_rows = all(each.ndim <= 2 and (batch == 1 or each.shape[:1] == (batch,)) for each in arrays)
    if not are_rows or sum(each.size for each in arrays) != batch * len(card.outputs):
        shapes = " and ".join(str(each.shape) for each in arrays)
        raise UnclearOutputs(
            f"it returned {shapes} for {batch} car(s), but `outputs` lists {len(card.outputs)} values for each. "
            "Correct `outputs`, or if one output holds them all, name it with `steering_output`"
        )
    return np.hstack([each.reshape(batch, -1) for each in arrays], dtype=np.float64)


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
