"""The two controllers of the barrier that we train."""

from dataclasses import replace

import numpy as np

from stlrisk.sim.controller import DEFAULT_IMAGE, Observation
from stlrisk.sim.stub.speed import PAPERS_KMH

from .filter import BarrierFilter, Model
from .layers import Singles
from .networks import BarrierNetwork, PerceptionNetwork, affine
from .perception import Perception


class BarrierController(BarrierFilter):
    """CBF full. An error of `state_error` in c_e lowers h by about that times |grad h| at most, so it joins delta_f."""

    def __init__(self, network: BarrierNetwork, state_error: float = 0.0, kmh: float = PAPERS_KMH) -> None:
        delta_f, delta_g = network.model_error.tolist()
        model = Model(delta_f + state_error, delta_g, kmh)
        super().__init__(affine(network.first, network.scale), affine(network.second), affine(network.last), model)


class CameraBarrierController:
    """CBF partial: the same, with c_e estimated from the image and a margin for that estimate's error."""

    camera = DEFAULT_IMAGE

    def __init__(self, barrier: BarrierNetwork, perception: PerceptionNetwork, state_error: float, kmh: float) -> None:
        self._filter = BarrierController(barrier, state_error, kmh)
        self._perception = Perception(perception)

    def __call__(self, obs: Observation) -> Singles:
        assert obs.image is not None
        return self._filter(replace(obs, c_e=self._perception(obs.image).astype(np.float64)))
