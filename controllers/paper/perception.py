"""Estimates the cross-track error from the dashboard camera.

This is the torch `PerceptionNetwork` (two convolutions and two dense layers), compiled. A few images at a time stay in
the cache through all the layers, and a car's result does not depend on its batch. Images and feature maps are
(values, images) arrays, with the values in order of row, column and channel.
"""

import threading
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stlrisk.sim import ControllerError
from stlrisk.sim.arrays import Ints, Pixels, compiled
from stlrisk.sim.loop.controller import DEFAULT_IMAGE

from .layers import Layer, Singles, dense
from .simd_kernel import BRIGHTNESS, CONTRAST, IMAGES, UNITS, rectified_sums, scaled_bytes
from .state_dicts import Weights, read_layer

_KERNEL = 4  # of both convolutions, whose padding is 1
_STRIDE = 2
_CACHE_LINE = 64  # bytes
_IMAGE_VALUES = 3 * DEFAULT_IMAGE[0] * DEFAULT_IMAGE[1]  # no layer has more
_THREAD = threading.local()


class _Stage(NamedTuple):
    """A layer, as the inputs that each pixel of its output reads. A dense layer has one pixel.

    A run is a stretch of inputs that meets a stretch of weights: where each begins, and their length. The zeros that
    pad a convolution are in no run.
    """

    runs: Ints  # (pixels, runs, 3)
    weights: Singles  # (blocks, inputs, UNITS), for each block of `UNITS` outputs
    biases: Singles  # (blocks, UNITS)
    size: int  # of its output


class Perception:
    has_kernel = True  # False once the SIMD kernel has failed to compile in this process

    def __init__(self, weights: Weights) -> None:
        height, width = DEFAULT_IMAGE
        first = _convolution(read_layer(weights, "first"), height, width)
        second = _convolution(read_layer(weights, "second"), height // _STRIDE, width // _STRIDE)
        hidden = _stage(read_layer(weights, "hidden"), np.array([[[0, 0, second.size]]]))
        self._layers = first, second, hidden, read_layer(weights, "last")

    def __call__(self, images: Pixels) -> Singles:
        if images.shape[1:] != (*DEFAULT_IMAGE, 3):
            raise ControllerError(f"cbf_partial needs images of shape {(*DEFAULT_IMAGE, 3)}, not {images.shape[1:]}")
        flat = np.ascontiguousarray(images, np.uint8).reshape(len(images), -1)
        if Perception.has_kernel:
            try:
                even, odd = _room()
                return _estimate(flat.view("<u4"), even, odd, *self._layers)
            except Exception as error:  # Numba passes on whatever llvmlite raises
                Perception.has_kernel = False
                cause = f"Numba cannot build the camera's fast kernel ({type(error).__name__})"
                warnings.warn(f"{cause}, so cbf_partial is slower and its last digits may differ", stacklevel=2)
        return _estimate_without_kernel(flat, *self._layers)


def _convolution(layer: Layer, height: int, width: int) -> _Stage:
    """Lay out a convolution of a map of this size. Each row of the kernel is a run, which is empty outside the map."""
    weight, bias = layer
    filters, channels = weight.shape[:2]
    runs = np.zeros((height // _STRIDE, width // _STRIDE, _KERNEL, 3), np.int64)
    for down, across, kernel_row in np.ndindex(runs.shape[:3]):
        row = _STRIDE * down - 1 + kernel_row
        left = _STRIDE * across - 1
        first, last = max(left, 0), min(left + _KERNEL, width)
        if 0 <= row < height:
            runs[down, across, kernel_row] = row * width + first, kernel_row * _KERNEL + first - left, last - first
    by_input = weight.transpose(0, 2, 3, 1).reshape(filters, -1)
    return _stage((by_input, bias), channels * runs.reshape(-1, _KERNEL, 3))


def _stage(layer: Layer, runs: Ints) -> _Stage:
    weight, bias = layer
    units, inputs = weight.shape
    in_blocks = np.ascontiguousarray(weight.reshape(-1, UNITS, inputs).transpose(0, 2, 1))
    return _Stage(runs, in_blocks, bias.reshape(-1, UNITS), len(runs) * units)


def _estimate_without_kernel(images: Pixels, first: _Stage, second: _Stage, hidden: _Stage, last: Layer) -> Singles:
    """Compute what `_estimate` does, to rounding, with plain dense layers. `images` is (batch, values)."""
    source: Singles = (images.T.astype(np.float32, order="C") - np.float32(BRIGHTNESS)) / np.float32(CONTRAST)
    for stage in (first, second, hidden):
        weight = np.concatenate(stage.weights.transpose(0, 2, 1))
        pixels = []
        for runs in stage.runs.tolist():
            inputs = np.concatenate([source[start : start + length] for start, _, length in runs])
            weights = np.hstack([weight[:, start : start + length] for _, start, length in runs])
            pixels.append(dense(inputs, np.ascontiguousarray(weights), stage.biases.ravel()))
        source = np.maximum(np.concatenate(pixels), 0)
    return dense(source, *last).ravel()


def _room() -> tuple[Singles, Singles]:
    """Get this thread's two arrays for the layers' values."""
    if not hasattr(_THREAD, "room"):
        _THREAD.room = _aligned(_IMAGE_VALUES), _aligned(_IMAGE_VALUES)
    room: tuple[Singles, Singles] = _THREAD.room
    return room


def _aligned(values: int) -> Singles:
    """Make an empty (values, IMAGES) array that begins a cache line, so that no vector of it lies across two."""
    room = np.empty(values * IMAGES + _CACHE_LINE // 4, np.float32)
    start = -room.ctypes.data % _CACHE_LINE // 4
    return room[start : start + values * IMAGES].reshape(values, IMAGES)


@compiled
def _estimate(
    images: NDArray[np.uint32], even: Singles, odd: Singles, first: _Stage, second: _Stage, hidden: _Stage, last: Layer
) -> Singles:
    """`images` is (batch, words), with four of its bytes in each word. The layers write to `odd` and `even` in turn."""
    count, length = images.shape
    words = np.zeros((length, IMAGES), np.uint32)
    estimates = np.empty(count, np.float32)
    for done in range(0, count, IMAGES):
        group = images[done : done + IMAGES]
        _unpack(group, words, even)
        _apply(first, even, odd, len(group))
        _apply(second, odd, even, len(group))
        _apply(hidden, even, odd, len(group))
        for car in range(len(group)):
            total = last[1][0]
            for unit in range(hidden.size):
                total += last[0][0, unit] * odd[unit, car]
            estimates[done + car] = total
    return estimates


@compiled
def _unpack(images: NDArray[np.uint32], words: NDArray[np.uint32], pictures: Singles) -> None:
    """Transpose and scale some images into `pictures`. They pass through `words`, to be moved four bytes at a time."""
    for word in range(len(words)):
        for car in range(len(images)):
            words[word, car] = images[car, word]
    for word in range(len(words)):
        scaled_bytes(words[word], pictures, 4 * word)


@compiled
def _apply(stage: _Stage, source: Singles, target: Singles, count: int) -> None:
    """Compute a layer for the first `count` images."""
    blocks = len(stage.weights)
    for block in range(blocks):
        weight = stage.weights[block]
        bias = stage.biases[block]
        for pixel in range(len(stage.runs)):
            rectified_sums(source, stage.runs[pixel], weight, bias, target, (pixel * blocks + block) * UNITS, count)
