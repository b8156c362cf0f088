"""Estimates the cross-track error from the dashboard camera.

This is `PerceptionNetwork` compiled for one image at a time. An image stays in the cache through all the layers, and a
car's result does not depend on its batch.
"""

import numpy as np
from torch import nn

from stlrisk.sim.arrays import Pixels, compiled

from .layers import Layer, Singles
from .networks import PerceptionNetwork, affine

_KERNEL = 4  # of both convolutions, whose stride is 2 and whose padding is 1


class Perception:
    def __init__(self, network: PerceptionNetwork) -> None:
        self._layers = (_filters(network.first), _filters(network.second), affine(network.hidden), affine(network.last))

    def __call__(self, images: Pixels) -> Singles:
        return _estimate(np.ascontiguousarray(images), *self._layers)


def _filters(convolution: nn.Conv2d) -> Layer:
    """A weight of (patch row, patch column, channel) by filter, and a bias."""
    assert convolution.bias is not None
    weight = convolution.weight.detach().permute(2, 3, 1, 0).flatten(0, 2)
    return weight.numpy().copy(), convolution.bias.detach().numpy().copy()


@compiled
def _estimate(images: Pixels, first: Layer, second: Layer, hidden: Layer, last: Layer) -> Singles:
    count, height, width, colours = images.shape
    channels = len(first[1])
    picture = np.zeros((height + 2, (width + 2) * colours), np.float32)  # with a border of zeros
    maps = np.zeros((height // 2 + 2, (width // 2 + 2) * channels), np.float32)
    first_patches = np.empty((height * width // 4, len(first[0])), np.float32)
    second_patches = np.empty((height * width // 16, len(second[0])), np.float32)
    first_bias = first[1][np.arange(width // 2 * channels) % channels]
    second_bias = second[1][np.arange(hidden[0].shape[1]) % len(second[1])]
    rows = images.reshape(count, height, width * colours)
    estimates = np.empty(count, np.float32)
    for car in range(count):
        for row in range(height):
            _scale(rows[car, row], picture[row + 1, colours:])
        _cut_patches(picture, colours, first_patches)
        filtered = (first_patches @ first[0]).reshape(height // 2, -1)
        for row in range(height // 2):
            _rectify(filtered[row], first_bias, maps[row + 1, channels:])
        _cut_patches(maps, channels, second_patches)
        features = (second_patches @ second[0]).ravel()
        _rectify(features, second_bias, features)
        units = hidden[0] @ features
        _rectify(units, hidden[1], units)
        estimates[car] = last[0][0] @ units + last[1][0]
    return estimates


@compiled
def _scale(pixels: Pixels, out: Singles) -> None:
    for i in range(len(pixels)):
        out[i] = (np.float32(pixels[i]) - np.float32(100)) * np.float32(1 / 64)


@compiled
def _rectify(values: Singles, bias: Singles, out: Singles) -> None:
    for i in range(len(values)):
        out[i] = max(values[i] + bias[i], np.float32(0))


@compiled
def _cut_patches(bordered: Singles, channels: int, patches: Singles) -> None:
    """Gives each place of the kernel a row, so that the convolution is one matrix product."""
    span = _KERNEL * channels
    across = bordered.shape[1] // channels // 2 - 1
    for top in range(len(bordered) // 2 - 1):
        for row in range(_KERNEL):
            line = bordered[2 * top + row]
            for left in range(across):
                source = line[2 * left * channels :]
                target = patches[top * across + left, row * span :]
                for i in range(span):
                    target[i] = source[i]
