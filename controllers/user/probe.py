"""The fixed observations by which a controller's behaviour is known.

Run folders store the answers, so these must never change.
"""

import functools
from dataclasses import replace

import numpy as np

from stlrisk.sim import Course, Observation
from stlrisk.sim.loop.generator import CarGenerator
from stlrisk.sim.loop.streams import Streams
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


def observations(camera: tuple[int, int] | None) -> list[Observation]:
    """Make the observations of three cars, step by step. They start at rest, as in every episode."""
    numbers = np.random.RandomState(0)  # unlike Generator, it gives the same in every version of NumPy
    course = _course()
    rng = CarGenerator(Streams(seed=0, stream=0, numbers=-1 - np.arange(CARS)))  # no episode has these numbers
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
        steps.append(replace(on_course, c_e=c_e, theta_e=theta_e, ahead=on_course.path([PREVIEW])[:, 0], rng=rng))
    return steps


@functools.cache
def _course() -> Course:
    return Course.from_segments(_BENDS)
