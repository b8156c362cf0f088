"""An observation as the arrays that a card describes."""

import numpy as np

from stlrisk.controllers.card import ModelCard
from stlrisk.sim import Observation
from stlrisk.sim.arrays import Floats, Pixels


def model_inputs(card: ModelCard, obs: Observation) -> list[np.ndarray]:
    """List the states and the image, where the card has them, in the order of the model's arguments."""
    arrays: list[np.ndarray] = [state_columns(card, obs)] if card.quantities else []
    if card.inputs and card.camera and obs.image is not None:
        place = 0 if card.inputs[0] == "image" else len(arrays)
        arrays.insert(place, _image(card, obs.image))
    return arrays


def state_columns(card: ModelCard, obs: Observation) -> Floats:
    """Stack the card's inputs, but for the image, as (batch, columns), negated and normalised as it says."""
    states = np.column_stack([_quantity(card, obs, name) for name in card.quantities])
    return (states - card.normalise.mean) / card.normalise.std if card.normalise else states


def _quantity(card: ModelCard, obs: Observation, name: str) -> Floats:
    sign = -1.0 if name in card.negate else 1.0
    if name == "path":
        return (obs.path(card.path_distances) * (1.0, sign)).reshape(len(obs.c_e), -1)
    values: Floats = getattr(obs, name)
    return values * sign


def _image(card: ModelCard, pixels: Pixels) -> np.ndarray:
    is_planar = card.image_layout == "nchw"
    image = (pixels.transpose(0, 3, 1, 2) if is_planar else pixels).astype(np.float32, order="C")
    if card.image_range == "unit":
        image /= 255
    if card.image_normalise:
        shape = (3, 1, 1) if is_planar else (3,)
        image -= np.reshape(card.image_normalise.mean, shape)
        image /= np.reshape(card.image_normalise.std, shape)
    return image
