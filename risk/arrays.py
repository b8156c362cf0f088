"""Array types, conversion of users' arrays, and how Numba kernels are compiled and run on threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import RiskError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_F = TypeVar("_F", bound=Callable[..., Any])
_R = TypeVar("_R")
_WORK_PER_THREAD = 1_500_000


def kernel(function: _F, **options: Any) -> _F:
    """Compile on first use, cache on disk if some folder can be written, and release the GIL."""
    try:
        return cast(_F, numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function))
    except RuntimeError:
        return cast(_F, numba.njit(nogil=True, error_model="numpy", **options)(function))


def bare_kernel(function: _F) -> _F:
    """Compile without reference counting, which makes slices cheap. The function must allocate nothing."""
    return kernel(function, _nrt=False)


def in_threads(run: Callable[[int, int], _R], rows: int, work: int) -> list[_R]:
    """Share `rows` rows among threads that each call `run(start, stop)`. `work`, in operations, decides how many.

    Plain threads, unlike Numba's own pools, are safe after a fork and under concurrent callers.
    """
    count = min(numba.config.NUMBA_NUM_THREADS, rows, work // _WORK_PER_THREAD)
    if count < 2:
        return [run(0, rows)]
    first, *rest = pairwise(rows * i // count for i in range(count + 1))
    with ThreadPoolExecutor(count - 1) as pool:
        futures = [pool.submit(run, *share) for share in rest]
        return [run(*first), *(future.result() for future in futures)]


def real_array(values: ArrayLike, what: str, error: type[RiskError] = RiskError) -> Floats:
    """Convert to float64, refusing text, complex numbers and ragged lists. Masked entries become NaN."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(array.dtype)
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise error(f"{what} must be a rectangular array of real numbers") from None
    return np.where(np.ma.getmaskarray(values), np.nan, array) if np.ma.isMaskedArray(values) else array
