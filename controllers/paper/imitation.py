"""The two imitation controllers."""

from collections.abc import Sequence

import numpy as np

from stlrisk.sim.controller import STATES, Observation

from .layers import Singles, columns, dense
from .networks import ImitationNetwork, affine

INPUTS = {"il_full": STATES, "il_partial": ("c_e", "theta_e", "theta_t_dot")}


class Imitation:
    def __init__(self, network: ImitationNetwork, inputs: Sequence[str]) -> None:
        self._inputs = inputs
        self._hidden = affine(network.hidden, network.scale)
        self._last = affine(network.last)

    def __call__(self, obs: Observation) -> Singles:
        return dense(np.maximum(dense(columns(obs, self._inputs), *self._hidden), 0), *self._last).ravel()
