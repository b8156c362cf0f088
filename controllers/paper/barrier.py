"""The paper's control barrier function (CBF) controllers, which steer as little as a robust barrier condition allows.

With w = tan(steer) the state x = (c_e, theta_e, v, d) follows x' = f + g w, and the barrier h asks for

    q(x, w) = grad h . (f + g w) + h - |grad h| (delta_f + delta_g |w|) >= 0.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from stlrisk.sim.arrays import compiled
from stlrisk.sim.loop.controller import DEFAULT_IMAGE, STATES, Observation
from stlrisk.sim.scene.car import WHEELBASE
from stlrisk.sim.scene.scenario import PAPERS_KMH
from stlrisk.sim.scene.speed import AT_REST, BY_INTEGRAL, BY_SPEED, DRAG, PER_KMH, speed_rates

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
        """Build the condition from h, (batch,), its gradient, (4, batch), and the states, (5, batch).

        Training calls this, on tensors. `_conditions` is the same for driving, compiled.
        """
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
        return _least_steering(*self)


@compiled
def _least_steering(a: Singles, b: Singles, c: Singles) -> Singles:
    w = np.empty_like(a)
    for car in range(len(a)):
        gain = abs(b[car]) - c[car]
        w[car] = -a[car] / np.copysign(gain, b[car]) if a[car] < 0 and gain > 0 else 0
    return w


@compiled
def _conditions(
    h: Singles, gradient: Singles, states: Singles, sin_theta_e: Singles, model: tuple[float, ...]
) -> Singles:
    """Compute a, b and c as `Constraint.of` does, in single precision. `model` has the values of a `CarModel`."""
    f = np.float32
    delta_f, delta_g, kmh, extra_acceleration, margin = model
    terms = np.empty((3, len(h)), np.float32)
    for car in range(len(h)):
        v, d, theta_t_dot = states[2, car], states[3, car], states[4, car]
        by_c_e, by_theta_e, by_v, by_d = gradient[0, car], gradient[1, car], gradient[2, car], gradient[3, car]
        v_dot = f(BY_SPEED) * v - f(DRAG) * v * v + f(BY_INTEGRAL) * d + f(AT_REST) + f(PER_KMH * (kmh - PAPERS_KMH))
        drift = (
            by_c_e * v * sin_theta_e[car]
            - by_theta_e * theta_t_dot
            + by_v * (v_dot + f(extra_acceleration))
            + by_d * (f(3.6) * v - f(kmh))
        )
        norm = np.sqrt(by_c_e * by_c_e + by_theta_e * by_theta_e + by_v * by_v + by_d * by_d + f(1e-20))
        terms[0, car] = drift + h[car] - norm * f(delta_f) - f(margin)
        terms[1, car] = by_theta_e * v / f(WHEELBASE)
        terms[2, car] = norm * f(delta_g) + f(margin)
    return terms


class BarrierFilter:
    """Steers as little as the barrier allows. h is a network of (c_e, theta_e, v, d) with two tanh layers."""

    def __init__(self, first: Layer, second: Layer, last: Layer, model: CarModel) -> None:
        self._model = tuple(map(float, model))
        self._layers = *first, *second, *last, *_transposed(second[0] * last[0].T), *_transposed(first[0])

    def barrier(self, states: Singles) -> tuple[Singles, Singles]:
        """Compute h, (batch,), and its gradient, (4, batch)."""
        return _barrier(states[:4], *self._layers)

    def constraint(self, states: Singles) -> Constraint:
        """Build the condition on the steering at the `STATES`, (5, batch)."""
        terms = _conditions(*self.barrier(states), states, np.sin(states[1]), self._model)
        return Constraint(terms[0], terms[1], terms[2])

    def steer(self, states: Singles) -> Singles:
        """Find the steering angles for the `STATES`, (5, batch)."""
        return np.arctan(self.constraint(states).least_steering())

    def __call__(self, obs: Observation) -> Singles:
        return self.steer(stack_states(obs, STATES))


@compiled
def _barrier(
    states: Singles, weight_1: Singles, bias_1: Singles, weight_2: Singles, bias_2: Singles,
    weight_3: Singles, bias_3: Singles, back_2: Singles, zeros_2: Singles, back_1: Singles, zeros_1: Singles,
) -> tuple[Singles, Singles]:  # fmt: skip
    """Go forward through the three layers for h, and back through the first two for its gradient, by the chain rule."""
    one = dense(states, weight_1, bias_1)
    slope_one = tanh_in_place(one)
    two = dense(one, weight_2, bias_2)
    by_one = dense(tanh_in_place(two), back_2, zeros_2)
    for unit in range(len(one)):
        for car in range(one.shape[1]):
            slope_one[unit, car] *= by_one[unit, car]
    return dense(two, weight_3, bias_3)[0], dense(slope_one, back_1, zeros_1)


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
        states = stack_states(obs, STATES)
        states[0] = self._perception(obs.image)
        return self._filter.steer(states)
