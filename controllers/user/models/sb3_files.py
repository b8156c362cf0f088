"""Stable-Baselines3's zips as functions of arrays. They hold pickles, so loading one runs code."""

import importlib.util
import json
import pickle
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from stlrisk.controllers.card import ModelCard
from stlrisk.sim import ControllerError
from stlrisk.sim.kit.models import can_sample, policy_of, read_zip
from stlrisk.sim.loop.commands import PEDALS, STEER

from .calling import Model
from .environment_card import MARK, PEDALS_MARK, RECENT, environment_card, stamped, with_mark


def load_sb3(path: Path, card: ModelCard, folder: Path) -> tuple[list[Model], ModelCard]:
    """Load the policy, clipped or unsquashed as in training. Also returns the completed card."""
    if importlib.util.find_spec("stable_baselines3") is None:
        raise ControllerError("it needs the stlrisk[gym] extra; run: pip install stable-baselines3")
    data, weights = read_zip(str(path))
    _require_boxes(data)
    normalised = _normaliser(card, data, folder)
    card = _completed(card, data)
    _check_inputs(card, data["observation_space"])
    policy = _policy(data, weights)
    samples = card.mode == "sampling"
    if samples and (not can_sample(policy) or data.get("use_sde")):
        raise ControllerError("its policy draws no new noise for each action; remove `mode` from its card")

    def run(observations: np.ndarray) -> Any:
        given = normalised(observations.astype(policy.observation_space.dtype))
        return policy.predict(given, deterministic=not samples)[0]

    return [Model(run, None)], card


def _require_boxes(data: dict[str, Any]) -> None:
    from gymnasium.spaces import Box

    seen, actions = data["observation_space"], data["action_space"]
    if not isinstance(seen, Box) or not isinstance(actions, Box):
        kinds = " to ".join(f"{type(each).__module__}.{type(each).__name__}" for each in (seen, actions))
        raise ControllerError(
            f"its policy maps {kinds}, not Gymnasium's Box to Box; call it from a function, as FILE.py:NAME"
        )


def _completed(card: ModelCard, data: dict[str, Any]) -> ModelCard:
    """Complete the card from the marks that make_env left on the policy's spaces. Nothing is guessed from sizes."""
    seen, actions = data["observation_space"], data["action_space"]
    if card.state or card.architecture or card.action:
        raise ControllerError("a Stable-Baselines3 zip takes no `state`, `architecture` or `action`; remove it")
    inputs_mark = getattr(seen, MARK, None)
    if inputs_mark and not _was_last_trained_as_marked(card, data):
        if not card.inputs:
            raise ControllerError(
                f"it was first trained on the inputs {json.loads(inputs_mark)['inputs']}, but its last observation is "
                "not one of those: it was trained on in another environment, or behind a wrapper. Name a YAML file "
                f"that holds `model: {card.model}` and the `inputs` that it was last trained on, with `normalise` "
                "unless they were scaled as in make_env"
            )
        inputs_mark = None
        card = replace(card, normalise=card.normalise or environment_card(card.inputs, card.path_distances).normalise)
    gives_radians = hasattr(actions, MARK)
    if inputs_mark and (card.inputs or card.normalise or set(card.negate) - {"output"}):
        raise ControllerError(
            "it knows its inputs from make_env; remove `inputs`, `normalise` and `negate` from its card"
        )
    if gives_radians and (card.output not in (None, "radians") or "output" in card.negate):
        raise ControllerError(
            "it gives radians to the right, as in make_env; remove `output` and `negate` from its card"
        )
    if getattr(actions, MARK, None) == PEDALS_MARK:
        if card.outputs not in (STEER, PEDALS) or card.pedals == "squashed" or card.steering_column is not None:
            raise ControllerError(
                "it knows its outputs from make_env; remove `outputs`, `pedals` and `steering_column` from its card"
            )
        card = replace(card, outputs=cast(Any, PEDALS), pedals="clipped")  # unsquashing may round past 0 or 1
    missing = []
    if not inputs_mark and not card.inputs:
        missing.append(f"`inputs` for its observations of shape {seen.shape}")
    if not gives_radians and not card.output:
        missing.append(f"`output` for its actions, {actions}")
    if missing:
        raise ControllerError(
            "its spaces are not those of make_env, so their meaning is unknown. Name a YAML file that holds "
            f"`model: {card.model}` and {' and '.join(missing)}"
        )
    return with_mark(card, inputs_mark) if inputs_mark else replace(card, trained_in=None)


def _was_last_trained_as_marked(card: ModelCard, data: dict[str, Any]) -> bool:
    """Whether the last observation fits the mark: a policy keeps its first spaces, wherever it is trained later."""
    is_normalised = card.vec_normalize not in (None, "none")
    last = data.get("_last_original_obs" if is_normalised else "_last_obs")
    if last is None or _is_as_handed_out(last, data["observation_space"]):
        return True
    recent = getattr(data["observation_space"], RECENT, None)
    return recent is not None and len(last) > 1 and bool((recent == -1).all())  # other processes kept the checksums


def _is_as_handed_out(observations: Any, space: Any) -> bool:
    """Whether the observations came unaltered from the make_env environment that marked `space`."""
    if not hasattr(space, MARK) or getattr(observations, "dtype", None) != np.float32:
        return False
    is_stamped = np.array_equal(stamped(observations, getattr(space, MARK)), observations)
    return is_stamped or zlib.crc32(observations[0].tobytes()) in getattr(space, RECENT, ())


def _check_inputs(card: ModelCard, seen: Any) -> None:
    given: tuple[int, ...] = (len(card.states),)
    if card.camera:
        given = (3, *card.camera) if card.image_layout == "nchw" else (*card.camera, 3)
    if seen.shape != given or (card.camera and card.states):
        raise ControllerError(
            f"it takes one observation of shape {seen.shape}, but its card's inputs {list(card.inputs or ())} give "
            f"{given}; correct `inputs`, or `camera` and `image_layout`. If it was trained behind VecFrameStack, stack "
            "its inputs in a class, and give that as FILE.py:NAME"
        )
    if seen.dtype.kind != "f" and (card.image_range != "bytes" or card.image_normalise):
        raise ControllerError(f"it takes {seen.dtype} values; write `image_range: bytes`, without `image_normalise`")


def _policy(data: dict[str, Any], weights: Any) -> Any:
    import torch

    with torch.random.fork_rng(devices=[]):
        policy = policy_of(data, weights)
    if hasattr(policy, "lstm_actor"):
        raise ControllerError("its policy is recurrent; export it to ONNX, and describe its `state` in a card")
    return policy


def _normaliser(card: ModelCard, data: dict[str, Any], folder: Path) -> Callable[[np.ndarray], Any]:
    """Load the function by which VecNormalize scaled the observations, which is saved apart from the policy."""
    if card.vec_normalize and card.vec_normalize != "none":
        statistics = pickle.loads((folder / card.vec_normalize).read_bytes())
        if getattr(statistics, "observation_space", None) != data["observation_space"]:
            raise ControllerError(f"{card.vec_normalize} is not its VecNormalize; save that with env.save(FILE)")
        normalise: Callable[[np.ndarray], Any] = statistics.normalize_obs
        return normalise
    # On-policy algorithms keep an original observation only behind VecNormalize, but off-policy ones always do.
    is_suspect = card.vec_normalize is None and data.get("_last_original_obs") is not None
    if is_suspect and not _is_as_handed_out(data.get("_last_obs"), data["observation_space"]):
        raise ControllerError(
            "it may have been trained behind VecNormalize, whose statistics are not in the zip. Name a YAML file that "
            f"holds `model: {card.model}` and either `vec_normalize: stats.pkl`, from env.save('stats.pkl'), or "
            "`vec_normalize: none` if its observations were not normalised"
        )
    return lambda observations: observations
