"""The built-in controllers and their weights folder.

A weights folder has one `state_dict` per network, and `training.json` to say how and where they were made.
"""

import json
from pathlib import Path
from typing import Any

from stlrisk.sim import Controller, ControllerError
from stlrisk.sim.scene.scenario import PAPERS_KMH

from ..source import BuiltinSettings, Source
from . import rocbf
from .barrier import BarrierController, CameraBarrierController
from .expert import Expert
from .imitation import INPUTS, Imitation
from .state_dicts import BARRIER_SHAPES, PERCEPTION_SHAPES, Shapes, Weights, imitation_shapes, read_weights

SHIPPED = Path(__file__).parents[1] / "weights"
CARD = "training.json"
FORMAT = 1
NETWORKS = {
    "expert": (),
    "il_full": ("il_full",),
    "il_partial": ("il_partial",),
    "cbf_full": ("barrier",),
    "cbf_partial": ("barrier", "perception"),
}


def training_card(folder: Path) -> dict[str, Any]:
    """Read a weights folder's training.json, and check its format and the entries that driving needs."""
    try:
        card: dict[str, Any] = json.loads((folder / CARD).read_bytes())
        stored_format = card["format"]
        str(card["simulator"])
        float(card["held_out"]["perception"]["error_q95"])
    except (OSError, ValueError, KeyError, TypeError):
        raise ControllerError(
            f"{folder} has no readable {CARD}; give the out folder of a finished `stlrisk train`"
        ) from None
    if stored_format != FORMAT:
        raise ControllerError(f"the weights in {folder} have format {card['format']}; upgrade stlrisk to read them")
    return card


def trained_speed(folder: Path) -> float:
    """Read the target speed, in km/h, at which a folder's weights were trained."""
    return float(training_card(folder).get("config", {}).get("scenario", {}).get("speed_kmh", PAPERS_KMH))


def builtin_source(name: str, folder: Path = SHIPPED) -> Source:
    files = {f"{network}.pt": (folder / f"{network}.pt").read_bytes() for network in NETWORKS[name]}
    state_error = training_card(folder)["held_out"]["perception"]["error_q95"] if name == "cbf_partial" else None
    kmh = trained_speed(folder) if "barrier" in NETWORKS[name] else PAPERS_KMH
    settings = BuiltinSettings(state_error, speed_kmh=None if kmh == PAPERS_KMH else kmh)
    return Source(name, "builtin", name, files, settings=settings)


def load_builtin(source: Source) -> Controller:
    if source.entry == "expert":
        return Expert
    if source.entry in rocbf.FILES:
        return rocbf.load_rocbf(source)
    if source.entry in INPUTS:
        inputs = INPUTS[source.entry]
        return Imitation(_weights(source, source.entry, imitation_shapes(len(inputs))), inputs)
    barrier = _weights(source, "barrier", BARRIER_SHAPES)
    state_error = float(source.settings.state_error or 0)
    kmh = PAPERS_KMH if source.settings.speed_kmh is None else source.settings.speed_kmh
    if source.entry == "cbf_full":
        return BarrierController(barrier, state_error, kmh)
    perception = _weights(source, "perception", PERCEPTION_SHAPES)
    return CameraBarrierController(barrier, perception, state_error, kmh)


def _weights(source: Source, network: str, shapes: Shapes) -> Weights:
    try:
        return read_weights(source.files[f"{network}.pt"], shapes)
    except Exception:
        raise ControllerError(f"{network}.pt is damaged or from another network; run `stlrisk train` again") from None
