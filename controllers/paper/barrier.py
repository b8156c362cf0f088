"""The paper's control barrier function (CBF) controllers, which steer as little as a robust barrier condition allows.

With w = tan(steer) the state x = (c_e, theta_e, v, d) follows x' = f + g w, and the barrier h asks for

    q(x, w) = grad h . (f + g w) + h - |grad h| (delta_f + delta_g |w|) >= 0.
"""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from stlrisk.sim.loop.controller import DEFAULT_IMAGE, STATES, Observation
from stlrisk.sim.scene.car import WHEELBASE
from stlrisk.sim.scene.scenario import PAPERS_KMH
from stlrisk.sim.scene.speed import speed_rates

from .layers import Layer, Singles, dense, stack_states, tanh_in_place
from .perception import Perception
from .state_dicts import Weights, read_layer


class CarModel(NamedTuple):
    """What a filter assumes of the car."""

    delta_f: float  # a bound on the error in f
    delta_g: float  # a bound on the error in g
    kmh: float = PAPERS_KMH  # the speed controller's target
    extra_acceleration: float = 0.0
    margin: float = 0.0  # q loses a further margin * (1 + |w|)


class Constraint(NamedTuple):
    """The barrier condition as q(w) = a + b w - c |w|, with c >= 0. Holds tensors in training and arrays in driving."""

    a: Any
    b: Any
    c: Any

    @classmethod
    def of(cls, h: Any, gradient: Any, states: Any, sin_theta_e: Any, model: CarModel) -> "Constraint":
        """Build the condition from h, (batch,), its gradient, (4, batch), and the states, (5, batch)."""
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

    def least_steering(self) -> Singles:
        """Find the w nearest zero with q(w) >= 0, or zero if there is none. q is concave, with one kink at zero."""
        gain = np.abs(self.b) - self.c
        w: Singles = np.divide(-self.a, np.copysign(gain, self.b), np.zeros_like(gain), where=(self.a < 0) & (gain > 0))
        return w


class BarrierFilter:
    """Steers as little as the barrier allows. h is a network of (c_e, theta_e, v, d) with two tanh layers."""

    def __init__(self, first: Layer, second: Layer, last: Layer, model: CarModel) -> None:
        self._first = first
        self._second = second
        self._last = last
        self._model = model
        self._back_through_second = _transposed(second[0] * last[0].T)
        self._back_through_first = _transposed(first[0])

    def barrier(self, states: Singles) -> tuple[Singles, Singles]:
        """Compute h, (batch,), and its gradient, (4, batch), by the chain rule."""
        one = dense(states[:4], *self._first)
        slope_one = tanh_in_place(one)
        two = dense(one, *self._second)
        slope_one *= dense(tanh_in_place(two), *self._back_through_second)
        return dense(two, *self._last)[0], dense(slope_one, *self._back_through_first)

    def constraint(self, obs: Observation) -> Constraint:
        states = stack_states(obs, STATES)
        return Constraint.of(*self.barrier(states), states, np.sin(states[1]), self._model)

    def __call__(self, obs: Observation) -> Singles:
        return np.arctan(self.constraint(obs).least_steering())


def _transposed(weight: Singles) -> Layer:
    return np.ascontiguousarray(weight.T), np.zeros_like(weight[0])


class BarrierController(BarrierFilter):
    """CBF full, which sees the true state.

    An error of `state_error` in c_e lowers h by at most about `state_error` * |grad h|, so it is added to the bound
    delta_f on the model's error.
    """

    def __init__(self, weights: Weights, state_error: float = 0.0, kmh: float = PAPERS_KMH) -> None:
        delta_f, delta_g = weights["model_error"].tolist()
        model = CarModel(delta_f + state_error, delta_g, kmh)
        first = read_layer(weights, "first", standardised=True)
        super().__init__(first, read_layer(weights, "second"), read_layer(weights, "last"), model)


class CameraBarrierController:
    """CBF partial: CBF full with c_e estimated from the image, and a margin for that estimate's error."""

    camera = DEFAULT_IMAGE

    def __init__(self, barrier: Weights, perception: Weights, state_error: float, kmh: float) -> None:
        self._filter = BarrierController(barrier, state_error, kmh)
        self._perception = Perception(perception)

    def __call__(self, obs: Observation) -> Singles:
        assert obs.image is not None
        return self._filter(replace(obs, c_e=self._perception(obs.image).astype(np.float64)))
