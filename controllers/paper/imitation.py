"""The paper's two imitation learning (IL) controllers: small networks that copy the expert's steering."""

from collections.abc import Sequence

import numpy as np

from stlrisk.sim.arrays import compiled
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
        return _steering(stack_states(obs, self._inputs), *self._hidden, *self._last)


@compiled
def _steering(states: Singles, weight_1: Singles, bias_1: Singles, weight_2: Singles, bias_2: Singles) -> Singles:
    hidden = dense(states, weight_1, bias_1)
    for unit in range(len(hidden)):
        for car in range(hidden.shape[1]):
            hidden[unit, car] = np.maximum(hidden[unit, car], np.float32(0))
    angles: Singles = dense(hidden, weight_2, bias_2)[0]
    return angles
