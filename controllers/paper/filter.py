"""The robust control barrier condition, and the filter that it defines.

With w = tan(steer) the state x = (c_e, theta_e, v, d) follows x' = f + g w, and the barrier h asks for

    q(x, w) = grad h . (f + g w) + h - |grad h| (delta_f + delta_g |w|) >= 0.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from stlrisk.sim.car import WHEELBASE
from stlrisk.sim.controller import STATES, Observation
from stlrisk.sim.stub.speed import PAPERS_KMH, speed_rates

from .layers import Layer, Singles, columns, dense, tanh


class Model(NamedTuple):
    """What a filter assumes of the car."""

    delta_f: float  # bounds on the error in f and g
    delta_g: float
    kmh: float = PAPERS_KMH  # the speed controller's target
    extra_acceleration: float = 0.0
    margin: float = 0.0  # q loses a further margin * (1 + |w|)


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
        return cls(
            drift + h - norm * model.delta_f - model.margin,
            by_theta_e * v / WHEELBASE,
            norm * model.delta_g + model.margin,
        )

    def at(self, w: Any) -> Any:
        return self.a + self.b * w - self.c * abs(w)

    def least_input(self) -> Singles:
        """The smallest |w| with q >= 0, or zero where there is none. q is concave, with its one kink at zero."""
        gain = np.abs(self.b) - self.c
        w: Singles = np.divide(-self.a, np.copysign(gain, self.b), np.zeros_like(gain), where=(self.a < 0) & (gain > 0))
        return w


class BarrierFilter:
    """Steers as little as a barrier allows. Its two tanh layers and its last take (c_e, theta_e, v, d)."""

    def __init__(self, first: Layer, second: Layer, last: Layer, model: Model) -> None:
        self._first = first
        self._second = second
        self._last = last
        self._model = model
        self._back_through_second = _transposed(second[0] * last[0].T)
        self._back_through_first = _transposed(first[0])

    def barrier(self, states: Singles) -> tuple[Singles, Singles]:
        """h, (batch,), and its gradient, (4, batch)."""
        one = dense(states[:4], *self._first)
        slope_one = tanh(one)
        two = dense(one, *self._second)
        slope_one *= dense(tanh(two), *self._back_through_second)
        return dense(two, *self._last)[0], dense(slope_one, *self._back_through_first)

    def constraint(self, obs: Observation) -> Constraint:
        states = columns(obs, STATES)
        return Constraint.of(*self.barrier(states), states, np.sin(states[1]), self._model)

    def __call__(self, obs: Observation) -> Singles:
        return np.arctan(self.constraint(obs).least_input())


def _transposed(weight: Singles) -> Layer:
    return np.ascontiguousarray(weight.T), np.zeros_like(weight[0])
