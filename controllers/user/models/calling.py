"""A model file as a controller: inputs in its order and scale, its output in radians."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stlrisk.controllers.behaviour import agree
from stlrisk.controllers.card import ModelCard
from stlrisk.sim import Controller, ControllerError, Observation
from stlrisk.sim.arrays import Floats
from stlrisk.sim.loop.commands import PEDALS
from stlrisk.sim.loop.controller import MAX_STEER, describe, image_size, started_by

from ..probe import observations
from .graphs import Graph, in_training_mode
from .inputs import model_inputs
from .outputs import UnclearOutputs, command_and_state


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
