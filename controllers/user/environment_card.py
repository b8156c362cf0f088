"""What a policy that was trained in `make_env` takes and gives, as a card."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from stlrisk.sim.controller import STATES
from stlrisk.sim.errors import require

from ..source import ModelCard, Normalise

MARK = "stlrisk_card"
"""An attribute of the environment's spaces. Stable-Baselines3 saves it with them, and wrappers' new spaces lack it."""
RECENT = "stlrisk_recent"
"""Another: checksums of the latest observations, which show that a policy was given them as they were."""
ACTION_LIMIT = 0.5  # rad

# Each quantity's typical value and spread. Cards that say `trained_in` rely on these, so they must never change.
_SCALES = {
    "c_e": (0.0, 1.0), "theta_e": (0.0, 0.3), "v": (5.0, 5.0), "d": (-15.0, 15.0), "theta_t_dot": (0.0, 0.3),
    "x": (0.0, 100.0), "y": (0.0, 100.0), "heading": (0.0, 2.0), "curvature": (0.0, 0.05), "steer": (0.0, 0.3),
    "path": (0.0, 5.0),
}  # fmt: skip


def environment_card(inputs: Sequence[str] = STATES, path_distances: Sequence[float] = ()) -> ModelCard:
    """These inputs, each scaled to about 1, and radians out."""
    are_known = not isinstance(inputs, str) and set(inputs) <= set(_SCALES)
    require(are_known, "inputs", inputs, f"a list of names from {list(_SCALES)}")
    distances = tuple(map(float, path_distances))
    card = ModelCard("", inputs=cast(Any, tuple(inputs)), path_distances=distances, output="radians")
    mean, std = zip(*(_SCALES.get(column, _SCALES["path"]) for column in card.states), strict=True)
    return replace(card, normalise=Normalise(mean, std))


def checksum(observation: np.ndarray) -> int:
    return zlib.crc32(observation.tobytes())


def as_mark(card: ModelCard) -> str:
    assert card.normalise is not None
    return json.dumps({"inputs": card.inputs, "path_distances": card.path_distances, **vars(card.normalise)})


def with_mark(card: ModelCard, mark: str) -> ModelCard:
    """`card` with the inputs that a space's mark describes."""
    marked = {name: tuple(values) for name, values in json.loads(mark).items()}
    normalise = Normalise(marked["mean"], marked["std"])
    return replace(
        card, inputs=marked["inputs"], path_distances=marked["path_distances"], normalise=normalise, trained_in=None
    )


def as_exported_from_environment(card: ModelCard) -> ModelCard:
    """`card` for the export of a policy with the default inputs. Its actions come first, and are not yet clipped."""
    card = with_mark(card, as_mark(environment_card()))
    return replace(card, steering_output=card.steering_output or 0, output_limit=card.output_limit or ACTION_LIMIT)
