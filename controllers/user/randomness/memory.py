"""What a loaded controller holds: a checksum of the values that it can reach."""

import sys
import types
import zlib
from collections.abc import Collection, Sequence

import numpy as np

from stlrisk.sim.kit.generators import MOST_OBJECTS, PLAIN, kinds_of_generator, reachable


def checksum_of_state(roots: Sequence[object], own_modules: Collection[types.ModuleType]) -> int | None:
    """Hash every value in globals, closures, caches and attributes, or return None if there are too many.

    Generators are left out, since each episode seeds them, and so is what Numba has compiled.
    """
    closed = kinds_of_generator()
    if dispatchers := sys.modules.get("numba.core.dispatcher"):
        closed += (dispatchers.Dispatcher,)
    torch = sys.modules.get("torch")
    checksum = 0
    for count, (item, parts) in enumerate(reachable(roots, own_modules, closed)):
        values = [part if type(part) in PLAIN else id(part) for part in parts]
        if count + len(values) >= MOST_OBJECTS - 1:
            return None
        checksum = hash((checksum, *(repr(each) if each in (-1, -2) else each for each in values)))  # these hash alike
        if torch and issubclass(type(item), torch.Tensor):
            checksum = hash((checksum, item.is_inference() or item._version))
        elif issubclass(type(item), np.ndarray | bytearray) or type(item).__module__ == "array":
            checksum = hash((checksum, zlib.crc32(np.asarray(item).tobytes())))
    return checksum
