"""The paper's two imitation learning (IL) controllers: small networks that copy the expert's steering."""

from collections.abc import Sequence

import numpy as np

from stlrisk.sim.loop.controller import STATES, Observation

from .layers import Singles, dense, stack_states
from .state_dicts import Weights, read_layer

INPUTS = {"il_full": STATES, "il_partial": ("c_e", "theta_e", "theta_t_dot")}


class Imitation:
    def __init__(self, weights: Weights, inputs: Sequence[str]) -> None:
        self._inputs = inputs
        self._hidden = read_layer(weights, "hidden", standardised=True)
        self._last = read_layer(weights, "last")

    def __call__(self, obs: Observation) -> Singles:
        hidden = dense(stack_states(obs, self._inputs), *self._hidden)
        return dense(np.maximum(hidden, 0), *self._last).ravel()
