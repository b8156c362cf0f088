"""A NumPy generator whose first draws follow from given standard normals, so that a search can choose them.

Each draw is the quantile of its own distribution at one normal's probability. Independent normals therefore give
exactly the distributions of a plain generator, and a small change in them gives a small change in the draws.
"""

from __future__ import annotations

import contextlib
import importlib
import importlib.util
import math
from typing import Any, Callable, Iterator

import numpy as np

_erfc = np.vectorize(math.erfc, otypes=[float])


def _below(z: Any) -> Any:
    """The normal distribution function, kept inside (0, 1)."""
    return np.clip(0.5 * _erfc(-z / math.sqrt(2)), 1e-300, 1 - 2.0**-53)


def _exponential(z: Any) -> Any:
    return -np.log(_below(-z))


def _integers(z: Any, low: Any, high: Any = None, size: Any = None, dtype: Any = None, endpoint: bool = False) -> Any:
    if high is None:
        low, high = 0, low
    if np.max(np.abs([np.asarray(end, float).max() for end in (low, high, np.negative(low, dtype=float))])) > 2**32:
        return None  # a double cannot choose evenly among so many
    count = np.asarray(high, float) - low + endpoint
    return low + np.minimum(np.floor(_below(z) * count), count - 1)


def _random(z: Any, size: Any = None, dtype: Any = float, out: Any = None) -> Any:
    return np.minimum(_below(z), 1 - np.finfo(dtype).epsneg)


def _scipy(name: str, z: Any, *shapes: Any, **placing: Any) -> Any:
    if importlib.util.find_spec("scipy") is None:
        return None
    return getattr(importlib.import_module("scipy.stats"), name).ppf(_below(z), *shapes, **placing)


# Each takes normals and then the method's own arguments. It gives None, or NaN, for draws that it cannot steer.
_QUANTILES: dict[str, Callable[..., Any]] = {
    "random": _random,
    "integers": _integers,
    "uniform": lambda z, low=0.0, high=1.0, size=None: low + np.subtract(high, low, dtype=float) * _below(z),
    "standard_normal": lambda z, size=None, dtype=None, out=None: z,
    "normal": lambda z, loc=0.0, scale=1.0, size=None: loc + scale * z,
    "lognormal": lambda z, mean=0.0, sigma=1.0, size=None: np.exp(mean + sigma * z),
    "standard_exponential": lambda z, size=None, dtype=None, method=None, out=None: _exponential(z),
    "exponential": lambda z, scale=1.0, size=None: scale * _exponential(z),
    "rayleigh": lambda z, scale=1.0, size=None: scale * np.sqrt(2 * _exponential(z)),
    "weibull": lambda z, a, size=None: _exponential(z) ** np.divide(1.0, a),
    "pareto": lambda z, a, size=None: np.expm1(_exponential(z) / a),
    "power": lambda z, a, size=None: _below(z) ** np.divide(1.0, a),
    "gumbel": lambda z, loc=0.0, scale=1.0, size=None: loc - scale * np.log(_exponential(-z)),
    "logistic": lambda z, loc=0.0, scale=1.0, size=None: loc + scale * np.log(_below(z) / _below(-z)),
    "laplace": lambda z, loc=0.0, scale=1.0, size=None: loc - scale * np.sign(z) * np.log(2 * _below(-abs(z))),
    "standard_cauchy": lambda z, size=None: np.tan(math.pi * (_below(z) - 0.5)),
    "triangular": lambda z, left, mode, right, size=None: _scipy(
        "triang", z, np.subtract(mode, left) / np.subtract(right, left), loc=left, scale=np.subtract(right, left)
    ),
    "beta": lambda z, a, b, size=None: _scipy("beta", z, a, b),
    "gamma": lambda z, shape, scale=1.0, size=None: _scipy("gamma", z, shape, scale=scale),
    "standard_gamma": lambda z, shape, size=None, dtype=None, out=None: _scipy("gamma", z, shape),
    "chisquare": lambda z, df, size=None: _scipy("chi2", z, df),
    "standard_t": lambda z, df, size=None: _scipy("t", z, df),
    "binomial": lambda z, n, p, size=None: _scipy("binom", z, n, p),
    "negative_binomial": lambda z, n, p, size=None: _scipy("nbinom", z, n, p),
    "poisson": lambda z, lam=1.0, size=None: _scipy("poisson", z, lam),
    "geometric": lambda z, p, size=None: np.maximum(1, np.ceil(-_exponential(z) / np.log1p(np.negative(p)))),
}


class SteeredGenerator(np.random.Generator):
    """Draws beyond the normals, and from distributions that are not listed above, come from `bit_generator`.

    NumPy builds `choice`, `permutation` and `multivariate_normal` from the methods that are steered here.
    """

    def __init__(self, bit_generator: Any, normals: bytes) -> None:
        super().__init__(bit_generator)
        self._normals = np.frombuffer(normals)
        self.draws = 0

    def shuffle(self, x: Any, axis: int = 0) -> None:
        count = x.shape[axis] if isinstance(x, np.ndarray) else len(x)
        if self.draws >= len(self._normals):
            self.draws += count
            super().shuffle(x, axis)
            return
        order = np.argsort(self.random(count))
        x[:] = x.take(order, axis) if isinstance(x, np.ndarray) else [x[index] for index in order]


def _steered_method(name: str, quantile: Callable[..., Any]) -> Callable[..., Any]:
    plain_method = getattr(np.random.Generator, name)

    def method(self: SteeredGenerator, *arguments: Any, **keywords: Any) -> Any:
        plain = plain_method(self, *arguments, **keywords)  # which checks the arguments, and gives shape and type
        drawn = np.asarray(plain)
        normals = self._normals[self.draws : self.draws + drawn.size]
        self.draws += drawn.size
        if not len(normals):
            return plain
        z = np.zeros(drawn.shape)
        z.flat[: len(normals)] = normals
        with np.errstate(all="ignore"):
            steered = np.broadcast_to(np.asarray(quantile(z, *arguments, **keywords), float), drawn.shape).ravel()
        places = np.flatnonzero(np.isfinite(steered[: len(normals)]))
        drawn.flat[places] = steered[places]
        return drawn if isinstance(plain, np.ndarray) else type(plain)(drawn.item())

    return method


for _name, _quantile in _QUANTILES.items():
    setattr(SteeredGenerator, _name, _steered_method(_name, _quantile))


@contextlib.contextmanager
def steering(env_class: Any, env: Any, seed: int, normals: bytes) -> Iterator[list[SteeredGenerator]]:
    """Give `env` a steered generator at the moment when `Env.reset` seeds it, before it draws or hands that on.

    Yields a list that then holds the generator. An environment that uses some other seed is left alone.
    """
    plain_reset = env_class.reset
    made: list[SteeredGenerator] = []

    def reset(self: Any, *arguments: Any, **keywords: Any) -> Any:
        result = plain_reset(self, *arguments, **keywords)
        generator = getattr(self, "_np_random", None)
        if self is env and keywords.get("seed") == seed and type(generator) is np.random.Generator:
            self._np_random = SteeredGenerator(generator.bit_generator, normals)
            made.append(self._np_random)
        return result

    env_class.reset = reset
    try:
        yield made
    finally:
        env_class.reset = plain_reset
