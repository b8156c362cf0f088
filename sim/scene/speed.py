"""A car's speed, under the authors' speed controller or under a controller's own pedals.

The model is the Audi A2's in third gear, as they identified it on CARLA: v' = 8.45 throttle - 2.345 - 0.007 v².
"""

from ..arrays import Bools, Floats, compiled
from .scenario import PAPERS_KMH

FULL_THROTTLE = 8.45  # m/s^2
COASTING = -2.345  # m/s^2 with no throttle, drag aside
DRAG = 0.007  # 1/m
MOST_THROTTLE = 0.8
"""The authors' cap, in their speed controller."""
INTEGRAL_GAIN = 0.018
"""The throttle that their speed controller gives for each km/h * s of its integral."""
AT_REST = 3.7387
"""v' at v = d = 0 under their speed controller, in m/s^2."""
BY_SPEED, BY_INTEGRAL, PER_KMH = -1.0954, -0.1521, 1.0954 / 3.6
"""What is added to that by each unit of v, of d, and of km/h by which the target exceeds the paper's."""
_FLAT_OUT = COASTING + FULL_THROTTLE * MOST_THROTTLE


@compiled
def speed_rates(v: float, d: float, kmh: float) -> tuple[float, float]:
    """v' and d' for a target of `kmh`, while the throttle is within its limits."""
    return BY_SPEED * v - DRAG * v * v + BY_INTEGRAL * d + AT_REST + PER_KMH * (kmh - PAPERS_KMH), 3.6 * v - kmh


@compiled
def _limited_rates(v: float, d: float, kmh: float, clock_rate: float) -> tuple[float, float]:
    """`speed_rates` with the throttle's limits, which a target of 20 km/h never reaches."""
    v_dot, d_dot = speed_rates(v, d, kmh)
    drag = DRAG * v * v
    least = COASTING - drag if v > 0 else 0.0
    return min(max(v_dot, least), _FLAT_OUT - drag), clock_rate * d_dot


@compiled
def advance_speed(
    v: Floats, d: Floats, moving: Bools, kmh: float, clock_rate: float, dt: float, travelled: Floats
) -> None:
    """Advance `v` and `d` in place by one Runge-Kutta step, and put the metres covered in `travelled`."""
    for i in range(len(v)):
        if not moving[i]:
            travelled[i] = 0.0
            continue
        a1, b1 = _limited_rates(v[i], d[i], kmh, clock_rate)
        a2, b2 = _limited_rates(v[i] + dt / 2 * a1, d[i] + dt / 2 * b1, kmh, clock_rate)
        a3, b3 = _limited_rates(v[i] + dt / 2 * a2, d[i] + dt / 2 * b2, kmh, clock_rate)
        a4, b4 = _limited_rates(v[i] + dt * a3, d[i] + dt * b3, kmh, clock_rate)
        travelled[i] = max(dt * (v[i] + dt / 6 * (a1 + a2 + a3)), 0.0)
        v[i] = max(v[i] + dt / 6 * (a1 + 2 * a2 + 2 * a3 + a4), 0.0)
        d[i] += dt / 6 * (b1 + 2 * b2 + 2 * b3 + b4)


@compiled
def controllers_throttle(v: Floats, d: Floats, kmh: float, throttle: Floats) -> None:
    """Put in `throttle` what the authors' speed controller gives in each state."""
    for i in range(len(v)):
        push = speed_rates(v[i], d[i], kmh)[0] + DRAG * v[i] * v[i] - COASTING
        throttle[i] = min(max(push / FULL_THROTTLE, 0.0), MOST_THROTTLE)


def push_of(pedals: Floats, braking: float) -> Floats:
    """The m/s^2 that the engine and the brakes ask of the tyres, for (2, batch) pedals."""
    push: Floats = FULL_THROTTLE * pedals[0] + COASTING - braking * pedals[1]
    return push


@compiled
def advance_pushed(
    v: Floats, d: Floats, moving: Bools, push: Floats, kmh: float, clock_rate: float, dt: float, travelled: Floats
) -> None:
    """Do as `advance_speed` for v' = push - drag, by the midpoint rule. A car that comes to rest stays there."""
    for i in range(len(v)):
        if not moving[i]:
            travelled[i] = 0.0
            continue
        halfway = max(v[i] + dt / 2 * (push[i] - DRAG * v[i] * v[i]), v[i] / 2)
        rate = push[i] - DRAG * halfway * halfway
        after = v[i] + dt * rate
        travelled[i] = dt * (v[i] + after) / 2 if after >= 0 else v[i] * v[i] / (-2 * rate)
        v[i] = max(after, 0.0)
        d[i] += clock_rate * (3.6 * travelled[i] - kmh * dt)


def cruising_d(v: Floats) -> Floats:
    """Work out `d` for a speed controller that has been holding the speeds `v`. It is 0 for a car at rest."""
    throttle = (DRAG * v * v - COASTING) / FULL_THROTTLE
    d: Floats = 0.0 - throttle / INTEGRAL_GAIN * (v > 0)
    return d
