"""Network layers for driving, on (units, batch) float32 arrays.

The networks are trained in torch but driven through these loops. They are several times faster at this size, and a
car's result does not depend on the size of its batch, as a matrix library's last bits do.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stlrisk.sim.arrays import compiled
from stlrisk.sim.loop.controller import Observation

Singles = NDArray[np.float32]
Layer = tuple[Singles, Singles]
"""A weight, (units, inputs), and a bias."""


def stack_states(obs: Observation, names: Sequence[str]) -> Singles:
    return np.array([getattr(obs, name) for name in names], dtype=np.float32)


@compiled
def dense(x: Singles, weight: Singles, bias: Singles) -> Singles:
    """Compute weight @ x + bias. The sum takes four inputs at a time, in an order that does not depend on the batch."""
    units, inputs = weight.shape
    out = np.empty((units, x.shape[1]), np.float32)
    for unit in range(units):
        y = out[unit]
        for car in range(len(y)):
            y[car] = bias[unit]
        for i in range(0, inputs - 7, 8):  # the next loop's sums, two at a time, since a small batch pays for each pass
            a, b, c, d = weight[unit, i], weight[unit, i + 1], weight[unit, i + 2], weight[unit, i + 3]
            e, f, g, h = weight[unit, i + 4], weight[unit, i + 5], weight[unit, i + 6], weight[unit, i + 7]
            for car in range(len(y)):
                first = (a * x[i, car] + b * x[i + 1, car]) + (c * x[i + 2, car] + d * x[i + 3, car])
                second = (e * x[i + 4, car] + f * x[i + 5, car]) + (g * x[i + 6, car] + h * x[i + 7, car])
                y[car] = y[car] + first + second
        for i in range(inputs // 8 * 8, inputs - 3, 4):
            a = weight[unit, i]
            b = weight[unit, i + 1]
            c = weight[unit, i + 2]
            d = weight[unit, i + 3]
            for car in range(len(y)):
                y[car] += (a * x[i, car] + b * x[i + 1, car]) + (c * x[i + 2, car] + d * x[i + 3, car])
        for i in range(inputs // 4 * 4, inputs):
            a = weight[unit, i]
            for car in range(len(y)):
                y[car] += a * x[i, car]
    return out


@compiled
def tanh_in_place(x: Singles) -> Singles:
    """Overwrite x with tanh x, and return its derivative. Uses Lambert's continued fraction at x / 2, doubled."""
    slope = np.empty_like(x)
    f = np.float32
    for unit in range(len(x)):
        y = x[unit]
        out = slope[unit]
        for car in range(len(y)):
            half = min(max(y[car] * f(0.5), f(-4.5)), f(4.5))
            s = half * half
            p = half * (f(135135) + s * (f(17325) + s * (f(378) + s)))
            q = f(135135) + s * (f(62370) + s * (f(3150) + s * f(28)))
            value = y[car] = f(2) * p * q / (p * p + q * q)
            out[car] = f(1) - value * value
    return slope
