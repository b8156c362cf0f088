"""The built-in networks' weights as NumPy arrays. Driving needs no more, and importing torch takes seconds."""

import io
import math
import pickle
import zipfile
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import numpy as np

from stlrisk.sim.loop.controller import DEFAULT_IMAGE

from .layers import Layer, Singles

Weights = Mapping[str, Singles]
"""A network's arrays, by their names in the torch module's `state_dict`."""
Shapes = dict[str, tuple[int, ...]]

_DTYPES = {"FloatStorage": "<f4", "DoubleStorage": "<f8", "HalfStorage": "<f2"}


def _layer(name: str, *shape: int) -> Shapes:
    return {f"{name}.weight": shape, f"{name}.bias": shape[:1]}


def _scale(size: int) -> Shapes:
    return {"scale.mean": (size,), "scale.std": (size,)}


def imitation_shapes(inputs: int) -> Shapes:
    return _scale(inputs) | _layer("hidden", 20, inputs) | _layer("last", 1, 20)


BARRIER_SHAPES = (
    {"model_error": (2,)} | _scale(4) | _layer("first", 32, 4) | _layer("second", 16, 32) | _layer("last", 1, 16)
)
PERCEPTION_SHAPES = (
    _layer("first", 8, 3, 4, 4)
    | _layer("second", 16, 8, 4, 4)
    | _layer("hidden", 32, math.prod(DEFAULT_IMAGE))
    | _layer("last", 1, 32)
)


def read_weights(data: bytes, shapes: Shapes) -> Weights:
    """Read a `state_dict` of these shapes that `torch.save` wrote. Anything else raises, and nothing in it is run."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        weights = dict(_Reader(archive).load())
    if {name: array.shape for name, array in weights.items()} != shapes:
        raise ValueError("the weights have other names or shapes")
    return {name: array.astype(np.float32, order="C") for name, array in weights.items()}


class _Reader(pickle.Unpickler):
    """Unpickles torch's zip archive without torch. Each tensor in its pickle is a view of another of its files."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._root = archive.namelist()[0].partition("/")[0]
        super().__init__(io.BytesIO(archive.read(f"{self._root}/data.pkl")))

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda storage, offset, shape, strides, *_: _view(storage, offset, shape, strides)
        if module == "torch" and name in _DTYPES:
            return _DTYPES[name]
        raise pickle.UnpicklingError(f"it names {module}.{name}")

    def persistent_load(self, reference: Any) -> np.ndarray:
        _, dtype, key, *_ = reference
        return np.frombuffer(self._archive.read(f"{self._root}/data/{key}"), dtype)


def _view(storage: np.ndarray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...]) -> np.ndarray:
    size = storage.itemsize
    return np.ndarray(shape, storage.dtype, storage, offset * size, [stride * size for stride in strides])


def read_layer(weights: Weights, name: str, standardised: bool = False) -> Layer:
    """Get a layer's weight and bias. With `standardised`, fold in the shift and scale of the network's inputs."""
    weight = weights[f"{name}.weight"]
    bias = weights[f"{name}.bias"]
    if not standardised:
        return weight, bias
    weight = weight / weights["scale.std"]
    return weight, bias - (weight * weights["scale.mean"]).sum(axis=1)
