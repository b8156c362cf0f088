"""The speed of the paper's car under the authors' controller, as they identified it from CARLA in third gear."""

from ..arrays import Bools, Floats, compiled
from ..scene.scenario import PAPERS_KMH

_PER_KMH = 1.0954 / 3.6
_COASTING = -2.345  # m/s^2 with no throttle, drag aside
_FLAT_OUT = _COASTING + 8.45 * 0.8  # at the authors' cap on the throttle


@compiled
def speed_rates(v: float, d: float, kmh: float) -> tuple[float, float]:
    """v' and d' for a target of `kmh`, while the throttle is within its limits."""
    return -1.0954 * v - 0.007 * v * v - 0.1521 * d + 3.7387 + _PER_KMH * (kmh - PAPERS_KMH), 3.6 * v - kmh


@compiled
def _limited_rates(v: float, d: float, kmh: float) -> tuple[float, float]:
    """`speed_rates` with the throttle's limits, which a target of 20 km/h never reaches."""
    v_dot, d_dot = speed_rates(v, d, kmh)
    drag = 0.007 * v * v
    least = _COASTING - drag if v > 0 else 0.0
    return min(max(v_dot, least), _FLAT_OUT - drag), d_dot


@compiled
def advance_speed(v: Floats, d: Floats, moving: Bools, kmh: float, dt: float, travelled: Floats) -> None:
    """Advance `v` and `d` in place by one Runge-Kutta step, and put the metres covered in `travelled`."""
    for i in range(len(v)):
        if not moving[i]:
            travelled[i] = 0.0
            continue
        a1, b1 = _limited_rates(v[i], d[i], kmh)
        a2, b2 = _limited_rates(v[i] + dt / 2 * a1, d[i] + dt / 2 * b1, kmh)
        a3, b3 = _limited_rates(v[i] + dt / 2 * a2, d[i] + dt / 2 * b2, kmh)
        a4, b4 = _limited_rates(v[i] + dt * a3, d[i] + dt * b3, kmh)
        travelled[i] = max(dt * (v[i] + dt / 6 * (a1 + a2 + a3)), 0.0)
        v[i] = max(v[i] + dt / 6 * (a1 + 2 * a2 + 2 * a3 + a4), 0.0)
        d[i] += dt / 6 * (b1 + 2 * b2 + 2 * b3 + b4)
