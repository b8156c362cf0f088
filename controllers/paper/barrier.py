"""The two controllers of the barrier that we train."""

from dataclasses import replace

import numpy as np

from stlrisk.sim.controller import DEFAULT_IMAGE, Observation
from stlrisk.sim.stub.speed import PAPERS_KMH

from .filter import BarrierFilter, Model
from .layers import Singles
from .perception import Perception
from .state_dicts import Weights, affine


class BarrierController(BarrierFilter):
    """CBF full. An error of `state_error` in c_e lowers h by about that times |grad h| at most, so it joins delta_f."""

    def __init__(self, weights: Weights, state_error: float = 0.0, kmh: float = PAPERS_KMH) -> None:
        delta_f, delta_g = weights["model_error"].tolist()
        model = Model(delta_f + state_error, delta_g, kmh)
        first = affine(weights, "first", standardised=True)
        super().__init__(first, affine(weights, "second"), affine(weights, "last"), model)


class CameraBarrierController:
    """CBF partial: the same, with c_e estimated from the image and a margin for that estimate's error."""

    camera = DEFAULT_IMAGE

    def __init__(self, barrier: Weights, perception: Weights, state_error: float, kmh: float) -> None:
        self._filter = BarrierController(barrier, state_error, kmh)
        self._perception = Perception(perception)

    def __call__(self, obs: Observation) -> Singles:
        assert obs.image is not None
        return self._filter(replace(obs, c_e=self._perception(obs.image).astype(np.float64)))
