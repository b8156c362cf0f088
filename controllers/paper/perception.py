"""Estimates the cross-track error from the dashboard camera.

This is the torch `PerceptionNetwork` (two convolutions and two dense layers), compiled. A few images at a time stay in
the cache through all the layers, and a car's result does not depend on its batch. An image and its feature maps are
flat, by row, column and channel, and those that a convolution reads have a border of zeros.
"""

import warnings
from itertools import cycle
from typing import NamedTuple

import numpy as np

from stlrisk.sim import ControllerError
from stlrisk.sim.arrays import Ints, Pixels, compiled
from stlrisk.sim.loop.controller import DEFAULT_IMAGE

from .layers import Layer, Singles, dense
from .simd_kernel import IMAGES, UNITS, rectified_sums
from .state_dicts import Weights, read_layer

_KERNEL = 4  # of both convolutions, whose padding is 1
_STRIDE = 2


class _Stage(NamedTuple):
    """A layer as blocks of `UNITS` outputs. Block b reads at starts[b] + offsets, and writes from ends[b] on."""

    starts: Ints
    offsets: Ints
    ends: Ints
    weights: Singles  # (kinds, offsets, UNITS); block b uses weights[b % kinds]
    biases: Singles  # (kinds, UNITS)
    size: int  # of its output, with any border


class Perception:
    has_kernel = True  # False once the SIMD kernel has failed to compile in this process

    def __init__(self, weights: Weights) -> None:
        height, width = DEFAULT_IMAGE
        first = _convolution(read_layer(weights, "first"), height, width, border=1)
        second = _convolution(read_layer(weights, "second"), height // _STRIDE, width // _STRIDE, border=0)
        self._layers = first, second, _dense(read_layer(weights, "hidden")), read_layer(weights, "last")

    def __call__(self, images: Pixels) -> Singles:
        if images.shape[1:] != (*DEFAULT_IMAGE, 3):
            raise ControllerError(f"cbf_partial needs images of shape {(*DEFAULT_IMAGE, 3)}, not {images.shape[1:]}")
        rows = np.ascontiguousarray(images).reshape(len(images), DEFAULT_IMAGE[0], -1)
        if Perception.has_kernel:
            try:
                return _estimate(rows, *self._layers)
            except Exception as error:  # Numba passes on whatever llvmlite raises
                Perception.has_kernel = False
                cause = f"Numba cannot build the camera's fast kernel ({type(error).__name__})"
                warnings.warn(f"{cause}, so cbf_partial is slower and its last digits may differ", stacklevel=2)
        return _estimate_without_kernel(images, *self._layers)


def _convolution(layer: Layer, height: int, width: int, border: int) -> _Stage:
    """Lay out a convolution in blocks. With fewer filters than `UNITS`, one block computes neighbouring pixels."""
    weight, bias = layer
    filters, channels = weight.shape[:2]
    together = UNITS // filters
    patch_width = _KERNEL + _STRIDE * (together - 1)
    block = np.zeros((_KERNEL, patch_width, channels, together, filters), np.float32)
    for pixel in range(together):
        block[:, _STRIDE * pixel : _STRIDE * pixel + _KERNEL, :, pixel] = weight.transpose(2, 3, 1, 0)
    inputs = _flat_indices(height + 2, width + 2, channels)
    outputs = _flat_indices(height // _STRIDE + 2 * border, width // _STRIDE + 2 * border, filters)
    return _Stage(
        starts=inputs[:height:_STRIDE, : width : _STRIDE * together, 0].flatten(),
        offsets=inputs[:_KERNEL, :patch_width].flatten(),
        ends=outputs[border : border + height // _STRIDE, border : border + width // _STRIDE : together, 0].flatten(),
        weights=block.reshape(1, -1, UNITS),
        biases=np.tile(bias, (1, together)),
        size=outputs.size,
    )


def _flat_indices(height: int, width: int, channels: int) -> Ints:
    return np.arange(height * width * channels).reshape(height, width, channels)


def _dense(layer: Layer) -> _Stage:
    weight, bias = layer
    units, inputs = weight.shape
    return _Stage(
        starts=np.zeros(units // UNITS, np.int64),
        offsets=np.arange(inputs),
        ends=np.arange(0, units, UNITS),
        weights=np.ascontiguousarray(weight.reshape(-1, UNITS, inputs).transpose(0, 2, 1)),
        biases=bias.reshape(-1, UNITS),
        size=units,
    )


def _estimate_without_kernel(images: Pixels, first: _Stage, second: _Stage, hidden: _Stage, last: Layer) -> Singles:
    """Compute what `_estimate` does, to rounding, with plain dense layers on (values, batch) arrays."""
    scaled: Singles = (images.transpose(1, 2, 3, 0).astype(np.float32, order="C") - np.float32(100)) / np.float32(64)
    source = np.pad(scaled, [(1, 1), (1, 1), (0, 0), (0, 0)]).reshape(-1, len(images))
    for stage in (first, second, hidden):
        target = np.zeros((stage.size, len(images)), np.float32)
        layers = [(weight.T.copy(), bias) for weight, bias in zip(stage.weights, stage.biases, strict=True)]
        for start, end, layer in zip(stage.starts, stage.ends, cycle(layers)):
            target[end : end + UNITS] = np.maximum(dense(source[start + stage.offsets], *layer), 0)
        source = target
    return dense(source, *last).ravel()


@compiled
def _estimate(images: Pixels, first: _Stage, second: _Stage, hidden: _Stage, last: Layer) -> Singles:
    count, height, length = images.shape
    bordered = length + 2 * 3
    pictures = np.zeros((IMAGES, (height + 2) * bordered), np.float32)
    maps = np.zeros((IMAGES, first.size), np.float32)
    features = np.zeros((IMAGES, second.size), np.float32)
    units = np.zeros((IMAGES, hidden.size), np.float32)
    estimates = np.empty(count, np.float32)
    for done in range(0, count, IMAGES):
        group = min(IMAGES, count - done)
        for car in range(group):
            for row in range(height):
                at = np.uint64((row + 1) * bordered + 3)
                for i in range(length):
                    pixel = np.float32(images[done + car, row, i])
                    pictures[car, at + np.uint64(i)] = (pixel - np.float32(100)) * np.float32(1 / 64)
        _apply(first, pictures, maps)
        _apply(second, maps, features)
        _apply(hidden, features, units)
        for car in range(group):
            total = last[1][0]
            for unit in range(hidden.size):
                total += last[0][0, unit] * units[car, unit]
            estimates[done + car] = total
    return estimates


@compiled
def _apply(stage: _Stage, source: Singles, target: Singles) -> None:
    kinds = len(stage.weights)
    for kind in range(kinds):
        weight = stage.weights[kind]
        bias = stage.biases[kind]
        for block in range(kind, len(stage.starts), kinds):
            rectified_sums(source, stage.starts[block], stage.offsets, weight, bias, target, stage.ends[block])
