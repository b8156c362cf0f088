"""Estimates the cross-track error from the dashboard camera."""

import numpy as np
import torch

from stlrisk.sim.arrays import Pixels

from .layers import Singles, dense
from .networks import PerceptionNetwork, affine


class Perception:
    def __init__(self, network: PerceptionNetwork) -> None:
        self._network = network
        self._hidden = affine(network.hidden)
        self._last = affine(network.last)

    def __call__(self, images: Pixels) -> Singles:
        with torch.inference_mode():
            features = np.ascontiguousarray(self._network.features(torch.from_numpy(images)).numpy().T)
        return dense(np.maximum(dense(features, *self._hidden), 0), *self._last).ravel()
