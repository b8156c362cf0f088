"""The fixed observations by which a controller's behaviour is known.

Run folders store the answers, so these must never change.
"""

import numpy as np

from stlrisk.sim import Observation

CARS = 3
ORDINARY_STEPS = 6
"""A controller must answer these. It may refuse the later ones, which range over a minute and far off the path."""

_DT = 0.05
_LATER_TIMES = np.linspace(0.35, 59.85, 18).round(2).tolist()
_ORDINARY = (-1.5, -0.4, 3, -17, -0.15, 0), (1.5, 0.4, 6, -10, 0.15, 0)
_WIDE = (-3.2, -0.7, 0.5, -21, -0.25, -1), (3.2, 0.7, 7, 0, 0.25, 1)


def observations(camera: tuple[int, int] | None) -> list[Observation]:
    numbers = np.random.RandomState(0)  # unlike Generator, it gives the same in every version of NumPy
    steps = []
    for step, t in enumerate([*(k * _DT for k in range(ORDINARY_STEPS)), *_LATER_TIMES]):
        low, high = _ORDINARY if step < ORDINARY_STEPS else _WIDE
        c_e, theta_e, v, d, theta_t_dot, bend = numbers.uniform(low, high, (CARS, 6)).T.copy()
        ahead = np.column_stack([np.full(CARS, 6.2), bend])
        image = numbers.randint(0, 256, (CARS, *camera, 3), np.uint8) if camera else None
        steps.append(Observation(c_e, theta_e, v, d, theta_t_dot, ahead, t, _DT, image))
    return steps
