"""The fixed observations by which a controller's behaviour is known.

Run folders store the answers, so these must never change.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stlrisk.sim import Course, Observation
from stlrisk.sim.arrays import Floats
from stlrisk.sim.loop.controller import Policy, as_steering
from stlrisk.sim.scene.course import PREVIEW

SEEDS = np.random.SeedSequence(0)
OTHER_SEEDS = np.random.SeedSequence(1)
CARS = 3
ORDINARY_STEPS = 6
"""A controller must answer these. It may refuse the later ones, which range over a minute and far off the path."""

_DT = 0.05
_LATER_TIMES = np.linspace(0.35, 59.85, 18).round(2).tolist()
_ORDINARY = (-1.5, -0.4, 3, -17, -0.2), (1.5, 0.4, 6, -10, 0.2)
_WIDE = (-3.2, -0.7, 0.5, -21, -0.6), (3.2, 0.7, 7, 0, 0.6)
_BENDS = [(30, 0.02), (30, -0.025), (30, 0.0), (30, 0.035), (30, -0.035)] * 3
_FIRST_STATIONS = (5.0, 35.0, 65.0)
_PACE = 4.0  # m/s


def answers(
    begin: Callable[[int, np.random.SeedSequence], Policy],
    camera: tuple[int, int] | None,
    seeds: np.random.SeedSequence = SEEDS,
    car: int | None = None,
) -> Floats:
    """(steps, cars), for all the cars together or one alone. They end where the controller refuses a later step."""
    batch = CARS if car is None else 1
    steps = observations(camera)  # first, since making their generator counts as a draw
    policy = begin(batch, seeds)
    found = []
    for step, obs in enumerate(steps):
        try:
            with np.errstate(all="ignore"):
                found.append(as_steering(policy(obs if car is None else obs.row(car)), batch))
        except (Exception, SystemExit):
            if step < ORDINARY_STEPS:
                raise
            break
    return np.array(found)


def observations(camera: tuple[int, int] | None) -> list[Observation]:
    """The first is at rest, as in every episode."""
    numbers = np.random.RandomState(0)  # unlike Generator, it gives the same in every version of NumPy
    course = _course()
    steps = []
    for step, t in enumerate([*(k * _DT for k in range(ORDINARY_STEPS)), *_LATER_TIMES]):
        low, high = _ORDINARY if step < ORDINARY_STEPS else _WIDE
        c_e, theta_e, v, d, steer = numbers.uniform(low, high, (CARS, 5)).T.copy()
        if step == 0:
            v, d, steer = np.zeros((3, CARS))
        station = np.array(_FIRST_STATIONS) + _PACE * t
        curvature = course.nodes[(station / course.spacing).astype(int), 5]
        image = numbers.randint(0, 256, (CARS, *camera, 3), np.uint8) if camera else None
        zero = np.zeros(CARS)
        on_course = Observation(zero, zero, v, d, curvature * v, zero, t, _DT, image, curvature, steer, station, course)
        steps.append(replace(on_course, c_e=c_e, theta_e=theta_e, ahead=on_course.path([PREVIEW])[:, 0]))
    return steps


@functools.cache
def _course() -> Course:
    return Course.from_segments(_BENDS)
