"""The two imitation controllers."""

from collections.abc import Sequence

import numpy as np

from stlrisk.sim.controller import STATES, Observation

from .layers import Singles, columns, dense
from .state_dicts import Weights, affine

INPUTS = {"il_full": STATES, "il_partial": ("c_e", "theta_e", "theta_t_dot")}


class Imitation:
    def __init__(self, weights: Weights, inputs: Sequence[str]) -> None:
        self._inputs = inputs
        self._hidden = affine(weights, "hidden", standardised=True)
        self._last = affine(weights, "last")

    def __call__(self, obs: Observation) -> Singles:
        return dense(np.maximum(dense(columns(obs, self._inputs), *self._hidden), 0), *self._last).ravel()
