"""A model file as a controller: inputs in its order and scale, its output in radians."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stlrisk.sim import ControllerError, Observation
from stlrisk.sim.arrays import Floats
from stlrisk.sim.controller import MAX_STEER, as_steering, describe, image_size

from ..source import ModelCard, agree
from .probe import observations


@dataclass(frozen=True)
class Model:
    run: Callable[..., Any]
    batch: int | None  # the only batch size that it takes, if it has one

    def __call__(self, arrays: list[np.ndarray]) -> Floats:
        count = len(arrays[0])
        size = self.batch
        if size is None:
            return as_steering(self.run(*arrays), count)
        padded = [array[np.arange(-(-count // size) * size) % count] for array in arrays]
        parts = [self.run(*(array[i : i + size] for array in padded)) for i in range(0, count, size)]
        return np.concatenate([as_steering(part, size) for part in parts])[:count]


class ModelController:
    def __init__(self, ways: list[Model], card: ModelCard) -> None:
        """Takes the first of `ways` that agrees with one car at a time: tracing can bake in a batch of one."""
        self._card = card
        self.camera = card.camera
        is_carlas_steer = card.output == "normalised" and math.radians(card.max_steer_degrees) == MAX_STEER
        self.output = "uncorrected" if is_carlas_steer else "radians"
        self._signs = np.array([-1.0 if name in card.negate else 1.0 for name in card.states])
        arrays = self._arrays(observations(image_size(self))[0])
        self._model = Model(ways[-1].run, 1) if ways[-1].batch is None else ways[-1]
        try:
            expected = self._model(arrays)
        except Exception as error:
            given = " and ".join(f"(batch, {', '.join(map(str, array.shape[1:]))})" for array in arrays)
            raise ControllerError(
                f"called with {given} for {list(card.inputs or card.states)}, {describe(error)}. "
                "For other inputs, name a YAML file that lists its `inputs`"
            ) from None
        for way in ways:
            with contextlib.suppress(Exception):
                if agree(way(arrays), expected):
                    self._model = way
                    break

    def _arrays(self, obs: Observation) -> list[np.ndarray]:
        card = self._card
        arrays = []
        if card.states:
            states = np.column_stack([getattr(obs, name) for name in card.states]) * self._signs
            arrays.append((states - card.normalise.mean) / card.normalise.std if card.normalise else states)
        if card.inputs and obs.image is not None:
            image = obs.image.transpose(0, 3, 1, 2).astype(np.float32, order="C") / 255
            arrays.insert(0 if card.inputs[0] == "image" else len(arrays), image)
        return arrays

    def __call__(self, obs: Observation) -> Floats:
        card = self._card
        output = self._model(self._arrays(obs)) * (-1.0 if "output" in card.negate else 1.0)
        if card.output == "radians":
            return output
        scale = math.radians(card.max_steer_degrees)
        angles = np.arctan(output) if card.output == "tangent" else np.clip(output, -1, 1) * scale
        return np.where(np.isfinite(output), angles, output)
