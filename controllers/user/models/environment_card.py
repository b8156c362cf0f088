"""What a policy that was trained in `make_env` takes and gives, as a card."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from stlrisk.controllers.card import ModelCard, Normalise
from stlrisk.sim.errors import ControllerError, require
from stlrisk.sim.loop.controller import STATES

from .graphs import Graph

MARK = "stlrisk_card"
"""An attribute of the environment's spaces. Stable-Baselines3 saves it with them, and wrappers' new spaces lack it."""
RECENT = "stlrisk_recent"
"""An attribute in zips from before observations were stamped: CRC-32 checksums of the latest observations."""
STEERING_MARK, PEDALS_MARK = "radians", "radians, throttle, brake"
"""The marks of the two kinds of action space."""
ACTION_LIMIT = 0.5  # rad
_TINY = np.float32(2**-60)

# Each quantity's typical value and spread. Cards that say `trained_in` rely on these, so they must never change.
_SCALES = {
    "c_e": (0.0, 1.0), "theta_e": (0.0, 0.3), "v": (5.0, 5.0), "d": (-15.0, 15.0), "theta_t_dot": (0.0, 0.3),
    "x": (0.0, 100.0), "y": (0.0, 100.0), "heading": (0.0, 2.0), "curvature": (0.0, 0.05), "steer": (0.0, 0.3),
    "path": (0.0, 5.0),
}  # fmt: skip


def environment_card(inputs: Sequence[str] = STATES, path_distances: Sequence[float] = ()) -> ModelCard:
    """Make the card of a policy that takes these inputs, each scaled to about 1, and gives radians."""
    are_known = not isinstance(inputs, str) and set(inputs) <= set(_SCALES)
    require(are_known, "inputs", inputs, f"a list of names from {list(_SCALES)}")
    distances = tuple(map(float, path_distances))
    card = ModelCard("", inputs=cast(Any, tuple(inputs)), path_distances=distances, output="radians")
    mean, std = zip(*(_SCALES.get(column, _SCALES["path"]) for column in card.states), strict=True)
    return replace(card, normalise=Normalise(mean, std))


def stamped(observations: NDArray[np.float32], mark: str) -> NDArray[np.float32]:
    """Write a hash of `mark` into the last bits of (cars, columns) observations. Each moves by under 1 in 30,000.

    Stable-Baselines3 saves a policy's last observation. Its stamp shows which inputs the policy was last trained on,
    and that nothing altered them on the way.
    """
    columns = observations.shape[-1]
    mask = np.uint32(2 ** (8 if columns < 4 else 5) - 1)
    stamp = np.frombuffer(hashlib.shake_128(mark.encode()).digest(columns), np.uint8) & mask | np.uint32(1)
    normal = np.where(np.abs(observations) < _TINY, _TINY, observations)  # a stamped zero would be slow to compute with
    found: NDArray[np.float32] = (normal.view(np.uint32) & ~mask | stamp).view(np.float32)
    return found


def as_mark(card: ModelCard) -> str:
    assert card.normalise is not None
    return json.dumps({"inputs": card.inputs, "path_distances": card.path_distances, **vars(card.normalise)})


def with_mark(card: ModelCard, mark: str) -> ModelCard:
    """Give the card the inputs and scales that a space's mark describes."""
    marked = {name: tuple(values) for name, values in json.loads(mark).items()}
    normalise = Normalise(marked["mean"], marked["std"])
    card = replace(card, trained_in=None, action=None)
    return replace(card, inputs=marked["inputs"], path_distances=marked["path_distances"], normalise=normalise)


def with_known_scaling(graph: Graph | None, card: ModelCard) -> ModelCard:
    """Complete the card of an export from make_env. Refuse a policy whose card leaves its scaling in doubt."""
    may_be_squashed = graph is None or graph.squashes(card.steering_output or 0)
    if card.trained_in:
        if may_be_squashed and card.action is None:
            raise ControllerError(
                "its action may be squashed into -1 to 1, as by SAC, TD3 or squash_output, and an export does not "
                "scale that back. Add `action: squashed` to its card, or `action: radians` if you scaled it yourself"
            )
        limit = card.output_limit or ACTION_LIMIT  # the actions are its first output, and are not yet clipped
        marked = replace(with_mark(card, as_mark(environment_card())), steering_output=card.steering_output or 0)
        if "throttle" in card.outputs:
            marked = replace(marked, pedals="squashed" if card.action == "squashed" else "clipped")
        if card.action == "squashed":
            return replace(marked, output="normalised", max_steer_degrees=math.degrees(limit), output_limit=None)
        return replace(marked, output_limit=limit)
    if graph and graph.is_of_stable_baselines3 and (not card.inputs or (may_be_squashed and not card.output)):
        raise ControllerError(
            "it is a Stable-Baselines3 export, which records neither its scales nor its action limits. Name a YAML "
            f"file that holds `model: {card.model}` and `trained_in: make_env`, or else `inputs` and "
            + ("`output`, since its action is squashed into -1 to 1" if may_be_squashed else "`output_limit`")
        )
    return card
