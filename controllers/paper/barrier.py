"""The robust control barrier condition, and the two controllers that it defines.

With w = tan(steer) the state x = (c_e, theta_e, v, d) follows x' = f + g w, and the barrier h asks for

    q(x, w) = grad h . (f + g w) + h - |grad h| (delta_f + delta_g |w|) >= 0.
"""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from stlrisk.sim.car import WHEELBASE
from stlrisk.sim.controller import DEFAULT_IMAGE, STATES, Observation
from stlrisk.sim.stub.speed import PAPERS_KMH, speed_rates

from .layers import Singles, affine, columns, dense, tanh
from .networks import BarrierNetwork, PerceptionNetwork
from .perception import Perception


class Model(NamedTuple):
    """What a filter assumes of the car."""

    delta_f: float  # bounds on the error in f and g
    delta_g: float
    kmh: float = PAPERS_KMH  # the speed controller's target
    extra_acceleration: float = 0.0


class Constraint(NamedTuple):
    """q(w) = a + b w - c |w|, with c >= 0. Holds tensors in training and arrays in driving."""

    a: Any
    b: Any
    c: Any

    @classmethod
    def of(cls, h: Any, gradient: Any, states: Any, sin_theta_e: Any, model: Model) -> "Constraint":
        """From h, (batch,), its gradient, (4, batch), and the states, (5, batch)."""
        _, _, v, d, theta_t_dot = states
        v_dot, d_dot = cast(Any, speed_rates).py_func(v, d, model.kmh)
        by_c_e, by_theta_e, by_v, by_d = gradient
        drift = (
            by_c_e * v * sin_theta_e
            - by_theta_e * theta_t_dot
            + by_v * (v_dot + model.extra_acceleration)
            + by_d * d_dot
        )
        norm = (by_c_e**2 + by_theta_e**2 + by_v**2 + by_d**2 + 1e-20) ** 0.5
        return cls(drift + h - norm * model.delta_f, by_theta_e * v / WHEELBASE, norm * model.delta_g)

    def at(self, w: Any) -> Any:
        return self.a + self.b * w - self.c * abs(w)

    def least_input(self) -> Singles:
        """The smallest |w| with q >= 0, or zero where there is none. q is concave, with its one kink at zero."""
        gain = np.abs(self.b) - self.c
        w: Singles = np.divide(-self.a, np.copysign(gain, self.b), np.zeros_like(gain), where=(self.a < 0) & (gain > 0))
        return w


class BarrierController:
    """CBF full: steers as little as the barrier allows.

    An error of `state_error` in c_e lowers h by about that times |grad h| at most, so it is added to delta_f.
    """

    def __init__(self, network: BarrierNetwork, state_error: float = 0.0, kmh: float = PAPERS_KMH) -> None:
        self._layers = affine(network.first, network.scale), affine(network.second), affine(network.last)
        (first, _), (second, _), (last, _) = self._layers
        self._backward = [(np.ascontiguousarray(w.T), np.zeros_like(w[0])) for w in (second * last.T, first)]
        delta_f, delta_g = network.model_error.tolist()
        self._model = Model(delta_f + state_error, delta_g, kmh)

    def constraint(self, obs: Observation) -> Constraint:
        states = columns(obs, STATES)
        one = dense(states[:4], *self._layers[0])
        slope_one = tanh(one)
        two = dense(one, *self._layers[1])
        slope_one *= dense(tanh(two), *self._backward[0])
        h = dense(two, *self._layers[2])[0]
        gradient = dense(slope_one, *self._backward[1])
        return Constraint.of(h, gradient, states, np.sin(states[1]), self._model)

    def __call__(self, obs: Observation) -> Singles:
        return np.arctan(self.constraint(obs).least_input())


class CameraBarrierController:
    """CBF partial: the same, with c_e estimated from the image and a margin for that estimate's error."""

    camera = DEFAULT_IMAGE

    def __init__(self, barrier: BarrierNetwork, perception: PerceptionNetwork, state_error: float, kmh: float) -> None:
        self._filter = BarrierController(barrier, state_error, kmh)
        self._perception = Perception(perception)

    def __call__(self, obs: Observation) -> Singles:
        assert obs.image is not None
        return self._filter(replace(obs, c_e=self._perception(obs.image).astype(np.float64)))
