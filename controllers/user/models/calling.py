"""A model file as a controller: its inputs in the card's order and scale, and its outputs as a command."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stlrisk.controllers.behaviour import agree
from stlrisk.controllers.card import ModelCard
from stlrisk.sim import Controller, ControllerError, Observation
from stlrisk.sim.arrays import Floats, Pixels
from stlrisk.sim.loop.commands import PEDALS, as_steering
from stlrisk.sim.loop.controller import MAX_STEER, describe, image_size, started_by

from ..probe import observations
from .graphs import Graph, in_training_mode


@dataclass(frozen=True)
class Model:
    """One way to call a loaded model file."""

    run: Callable[..., Any]
    batch: int | None  # the only batch size that it takes, if it has one
    graph: Graph | None = None
    is_beyond_seeding: bool = False  # no episode's stream would reach its random numbers
    run_checking_mode: Callable[..., Any] | None = None  # `run`, which raises if training mode changes the answer

    def __call__(self, card: ModelCard, arrays: list[np.ndarray]) -> list[np.ndarray]:
        """Map the inputs and recurrent states to the command and the next states, all with the batch axis first."""
        count = len(arrays[0])
        size = self.batch
        if size is None:
            return self._once(card, arrays)
        padded = [array[np.arange(-(-count // size) * size) % count] for array in arrays]
        parts = [self._once(card, [array[i : i + size] for array in padded]) for i in range(0, count, size)]
        return [np.concatenate(pieces)[:count] for pieces in zip(*parts, strict=True)]

    def _once(self, card: ModelCard, arrays: list[np.ndarray]) -> list[np.ndarray]:
        plain = len(arrays) - len(card.state)
        carried = [
            np.ascontiguousarray(np.moveaxis(values, 0, state.shape.index("batch")))
            for state, values in zip(card.state, arrays[plain:], strict=True)
        ]
        return command_and_state(card, self.run(*arrays[:plain], *carried), len(arrays[0]))


def model_controller(ways: list[Model], card: ModelCard) -> Controller:
    """Make a controller of a model, given the ways to call it, fastest first."""
    model = _fastest_that_is_right(ways, card)
    controller = ModelController(model, card)
    if not card.state:
        return controller
    is_uncorrected = controller.output == "uncorrected"
    return started_by(lambda _: ModelController(model, card), card.camera, is_uncorrected, card.camera_mount)


class ModelController:
    """Drives by a model. If that is recurrent, an instance holds the state of one batch of episodes."""

    batched = True

    def __init__(self, model: Model, card: ModelCard) -> None:
        self._model = model
        self._card = card
        self._state: list[np.ndarray] = []
        self.camera = card.camera
        self.camera_mount = card.camera_mount
        is_carlas_steer = card.output == "normalised" and math.radians(card.max_steer_degrees) == MAX_STEER
        self.output = "uncorrected" if is_carlas_steer else "radians"

    def __call__(self, obs: Observation) -> Floats | dict[str, Floats]:
        card = self._card
        state = self._state or _first_state(card, len(obs.c_e))
        raw, *self._state = self._model(card, [*model_inputs(card, obs), *state])
        command = {str(name): self._converted(name, raw[:, column]) for column, name in enumerate(card.outputs)}
        return command if len(command) > 1 else command["steer"]

    def _converted(self, name: str, raw: Floats) -> Floats:
        """Bring an output to the command's unit. One that is not finite stays so, to be refused."""
        if name == "steer":
            return self._radians(raw)
        if name not in PEDALS or self._card.pedals == "as_given":
            return raw
        pedal = (raw + 1) / 2 if self._card.pedals == "squashed" else raw
        return np.where(np.isfinite(raw), np.clip(pedal, 0, 1), raw)

    def _radians(self, raw: Floats) -> Floats:
        card = self._card
        output = np.clip(raw, -card.output_limit, card.output_limit) if card.output_limit else raw
        if "output" in card.negate:
            output = -output
        if card.output == "tangent":
            output = np.arctan(output)
        elif card.output == "normalised":
            output = np.clip(output, -1, 1) * math.radians(card.max_steer_degrees)
        return np.where(np.isfinite(raw), output, raw)


def _first_state(card: ModelCard, batch: int) -> list[np.ndarray]:
    return [np.zeros((batch, *(size for size in state.shape if size != "batch"))) for state in card.state]


def _fastest_that_is_right(ways: list[Model], card: ModelCard) -> Model:
    """Pick the first of `ways` that answers as one car at a time does, since tracing can bake in a batch of one."""
    obs = observations(image_size(ModelController(ways[0], card)))[1]
    arrays = [*model_inputs(card, obs), *_first_state(card, len(obs.c_e))]
    safest = Model(ways[-1].run, 1) if ways[-1].batch is None else ways[-1]
    try:
        expected = safest(card, arrays)
    except UnclearOutputs:
        raise
    except Exception as error:
        given = " and ".join(f"(batch, {', '.join(map(str, array.shape[1:]))})" for array in arrays)
        raise ControllerError(
            f"called with {given} for {list(card.inputs or card.states)}, {describe(error)}. "
            "For other inputs, name a YAML file that lists its `inputs`"
        ) from None
    repeats = (np.array_equal(safest(card, arrays)[0], expected[0], equal_nan=True) for _ in range(8))
    if ways[0].is_beyond_seeding and not all(repeats):
        raise in_training_mode("it answers the same inputs differently", ", with deterministic actions")
    if checking := ways[0].run_checking_mode:
        for _ in range(32):  # dropout may leave one answer as it is
            Model(checking, safest.batch)(card, arrays)
    for way in ways:
        try:
            found = way(card, arrays)
        except Exception:
            continue
        if all(map(agree, found, expected)):
            return way
        if np.ptp(expected[0], axis=0).max() < 1e-5 < np.ptp(found[0], axis=0).max() and card.mode != "sampling":
            raise in_training_mode("it normalises by the batch, and gives one car alone a constant")
    return safest


def model_inputs(card: ModelCard, obs: Observation) -> list[np.ndarray]:
    """List the states and the image, where the card has them, in the order of the model's arguments."""
    arrays: list[np.ndarray] = [state_columns(card, obs)] if card.quantities else []
    if card.inputs and card.camera and obs.image is not None:
        place = 0 if card.inputs[0] == "image" else len(arrays)
        arrays.insert(place, _image(card, obs.image))
    return arrays


def state_columns(card: ModelCard, obs: Observation) -> Floats:
    """Stack the card's inputs, but for the image, as (batch, columns), negated and normalised as it says."""
    states = np.column_stack([_quantity(card, obs, name) for name in card.quantities])
    return (states - card.normalise.mean) / card.normalise.std if card.normalise else states


def _quantity(card: ModelCard, obs: Observation, name: str) -> Floats:
    sign = -1.0 if name in card.negate else 1.0
    if name == "path":
        return (obs.path(card.path_distances) * (1.0, sign)).reshape(len(obs.c_e), -1)
    values: Floats = getattr(obs, name)
    return values * sign


def _image(card: ModelCard, pixels: Pixels) -> np.ndarray:
    is_planar = card.image_layout == "nchw"
    image = (pixels.transpose(0, 3, 1, 2) if is_planar else pixels).astype(np.float32, order="C")
    if card.image_range == "unit":
        image /= 255
    if card.image_normalise:
        shape = (3, 1, 1) if is_planar else (3,)
        image -= np.reshape(card.image_normalise.mean, shape)
        image /= np.reshape(card.image_normalise.std, shape)
    return image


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
