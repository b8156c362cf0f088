"""Reads and writes manifest.json. This is the one place that knows how its released formats differ."""

import json
import re
from collections.abc import Collection
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from stlrisk.controllers.paper.builtin import NETWORKS
from stlrisk.sim.car_simulator import car_layout
from stlrisk.sim.simulator import Recorded

from ..errors import InputError
from ..shared.manifest import FORMAT, Comparison, Manifest, Methods
from .files import write_atomically

NAME = "manifest.json"
SEARCH_METHOD = 2
"""The version of the search. 1 followed the spec's robustness alone, and 2 follows each way to fail."""
_PARTS = ("simulator", "controllers", "progress", "sweep")
"""The file lists their fields side by side, among the manifest's own."""
_KEYS_IN_THE_FILE = {"name": "simulator", "servers": "carla", "layout": "outline"}
_WRITTEN_ONLY_IF_SET = (
    "resumed_with",
    "working_folder",
    "layout",
    "observed",
    "servers",
    "retries",
    "stops",
    "flaws",
    "collisions",
    "failed",
)
_SIM_OF_FORMAT_1: dict[str, dict[str, Any]] = {
    "stub": {"car": "kinematic", "steering": "as_given"},
    "carla": {"gear": "auto", "weather": None, "steering": "corrected"},
}
_UNKEPT = re.compile(r"Signals that appeared late were not kept.*")
_VALIDATOR = TypeAdapter(Manifest)


def write_manifest(folder: Path, manifest: Manifest) -> None:
    flat: dict[str, Any] = {"format": FORMAT} | asdict(manifest) | {"identity": manifest.identity.as_data()}
    del flat["methods"]
    for part in _PARTS:
        flat |= flat.pop(part)
    kept = {key: value for key, value in flat.items() if value or key not in _WRITTEN_ONLY_IF_SET}
    data = {_KEYS_IN_THE_FILE.get(key, key): value for key, value in kept.items()}
    write_atomically(folder / NAME, json.dumps(data, indent=1) + "\n")


def read_manifest(folder: Path) -> Manifest | None:
    """Read a manifest of any released format, without changing the file. None if the folder has none."""
    if not (folder / NAME).is_file():
        return None
    try:
        data = json.loads((folder / NAME).read_bytes())
        stored_format = data["format"]
        if stored_format <= FORMAT:
            data = _from_format_1(data) if stored_format == 1 else data
            return _typed(data if "settled" in data else _from_before_doubts(data))
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{folder / NAME} is damaged or not ours; restore it, or choose another folder") from None
    raise InputError(f"{folder} has format {stored_format}, newer than {FORMAT}; upgrade stlrisk to open it")


def _typed(data: dict[str, Any]) -> Manifest:
    flat = data | {name: data[key] for name, key in _KEYS_IN_THE_FILE.items() if key in data}
    settings = dict(data["identity"])
    comparison = {}
    if "digests" in settings:
        comparison = {each.name: settings.pop(each.name) for each in fields(Comparison)}
        if "layout" not in flat:  # until it was recorded, there was only the car
            flat["layout"] = car_layout(settings, has_first_signals=True)
    nested = {"identity": {"settings": settings, "comparison": comparison}, "methods": _methods(data)}
    return _VALIDATOR.validate_python(flat | dict.fromkeys(_PARTS, flat) | nested)


def _methods(data: dict[str, Any]) -> Methods:
    """Format 1 bounded the CVaR from the band, and did not pair VaRs. The first search did not record its version."""
    methods = Methods(bounds="band", pairs_var=False) if data.get("made_in_format") == 1 else Methods()
    is_first_search = data["command"] == "search" and data["identity"].get("method", 1) == 1
    return replace(methods, follows_each_way=not is_first_search)


def as_of_todays_search(found: Manifest, folder: Path) -> Manifest:
    """Make a search's identity comparable with a new one's, since an earlier method is no other setting."""
    if found.identity.settings.get("method", 1) > SEARCH_METHOD:
        raise InputError(f"{folder} was searched by a newer method; upgrade stlrisk to resume it")
    if found.command != "search":
        return found
    settings = found.identity.settings | {"method": SEARCH_METHOD}
    return replace(found, identity=replace(found.identity, settings=settings))


def begun_again(found: Manifest, blank: Manifest) -> Manifest:
    """The manifest for a folder whose command failed before it saved anything. Only its format's statistics stay."""
    methods = replace(found.methods, follows_each_way=True)
    return replace(blank, id=found.id, made_in_format=found.made_in_format, methods=methods)


def recorded(manifest: Manifest, name: str) -> Recorded:
    """Gather what a manifest says of one controller, and what the release that drove it did not yet do."""
    known = manifest.controllers
    is_of_format_1 = name in known.unchecked and name not in known.answers
    return Recorded(
        digest=manifest.identity.comparison.digests[name],
        hashes=known.weights[name],
        answers=known.answers.get(name),
        hashed_only_files_read=is_of_format_1,
        was_rechecked=name not in known.unchecked,
        seeds_were_compared=known.checked_seeds,
    )


def _from_format_1(data: dict[str, Any]) -> dict[str, Any]:
    """Format 1 never rechecked users' controllers, and each point of a sweep stopped at the whole of its delta."""
    users = [name for name, files in data.get("weights", {}).items() if not _is_builtin(name, files)]
    identity = data["identity"]
    if "sim" in identity:
        scenario = identity["scenario"] | {"speed_kmh": 20.0, "tire_friction": None}
        scenario["initial"] |= {"point": "rear_axle"}
        scenario["disturbances"] |= {"camera_error": "none"}
        identity = identity | {"scenario": scenario, "sim": identity["sim"] | _SIM_OF_FORMAT_1[identity["sim"]["name"]]}
    stopping = {"first_cap": data.get("episodes"), "stop_shared": 1}
    return data | stopping | {"made_in_format": 1, "identity": identity, "unchecked": users}


def _from_before_doubts(data: dict[str, Any]) -> dict[str, Any]:
    """Release dc13c81 put a function's value for a whole episode on its last sample, and noted drift only in a warning.

    It also warned of each signal that it did not keep. That weakens no verdict.
    """
    layout = data.get("outline", {})
    if layout.get("name") == "function":
        data = data | {"outline": layout | {"has_constants_last": True}}
    observed = [_UNKEPT.sub("", text).strip() for text in data.get("observed", [])]
    if any("does not repeat an episode" in text for text in observed):
        drifting = {name: {"kind": "drifts"} for name in layout["signals"] if not name.startswith(("obs_", "action_"))}
        data = data | {"flaws": dict.fromkeys(data["identity"]["controllers"], drifting)}
    return data | {"observed": list(dict.fromkeys(filter(None, observed)))}


def reopen_unknown_ends(manifest: Manifest) -> None:
    """Let `early_end` settle the ends for which release dc13c81 gave a controller up, together with its checks."""
    known = manifest.controllers
    for name, reason in list(known.withheld.items()):
        if "nothing says whether it crashed or arrived" in reason:
            del known.withheld[name]
            known.unchecked.append(name)


def _is_builtin(name: str, files: dict[str, str]) -> bool:
    return name in NETWORKS and set(files) - {"state_error"} == {f"{network}.pt" for network in NETWORKS[name]}


def with_defaults_of_its_format(config: dict[str, Any], given: Collection[str]) -> dict[str, Any]:
    """If `out` is a folder of an earlier release, put back the defaults of that time for the keys not `given`."""
    folder = Path(config["out"] or "").expanduser()
    manifest = read_manifest(folder) if config["out"] else None
    if manifest is None:
        return config
    name = config["sim"].get("name")
    former = _SIM_OF_FORMAT_1.get(name, {}) if manifest.made_in_format == 1 else {}
    if name == "carla":
        points = (read_manifest(point) for point in folder.glob("points/*"))
        if any(_rolled_from_first_gear(each.identity.settings) for each in (manifest, *points) if each):
            former = former | {"start_gear": None}
    return config | {"sim": config["sim"] | {key: value for key, value in former.items() if f"sim.{key}" not in given}}


def _rolled_from_first_gear(settings: dict[str, Any]) -> bool:
    sim = settings.get("sim", {})
    return sim.get("gear") == "auto" and "start_gear" not in sim and "speed_kmh" in settings["scenario"]["initial"]
