"""A folder's manifest.json as a typed record. This is the one place that knows its formats."""

import json
from collections.abc import Collection
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from stlrisk.controllers.paper.builtin import NETWORKS

from ..errors import InputError
from .files import write_atomically

FORMAT = 2
NAME = "manifest.json"
_WRITTEN_ONLY_IF_SET = ("resumed_with", "carla", "retries", "collisions", "failed")
_SIM_OF_FORMAT_1: dict[str, dict[str, Any]] = {
    "stub": {"car": "kinematic", "steering": "as_given"},
    "carla": {"gear": "auto", "weather": None, "steering": "corrected"},
}


@dataclass(frozen=True)
class Retry:
    lost: str
    server: str
    cause: str


@dataclass(frozen=True)
class Collision:
    controller: str
    episode: int
    hit: str  # CARLA's type for the other actor


@dataclass(frozen=True, kw_only=True)
class Manifest:
    format: int = FORMAT
    made_in_format: int = FORMAT
    command: str
    id: str
    identity: dict[str, Any]  # the settings that the results depend on, as plain data
    episodes: int = 0
    complete: bool = False
    simulator: str = ""
    versions: dict[str, str] = field(default_factory=dict)
    resumed_with: dict[str, str] = field(default_factory=dict)  # the versions, where they have since changed
    notes: list[str] = field(default_factory=list)
    carla: dict[str, dict[str, Any]] = field(default_factory=dict)  # what each server said of itself and its car
    retries: list[Retry] = field(default_factory=list)
    collisions: list[Collision] = field(default_factory=list)

    # A run. The dictionaries are by controller.
    weights: dict[str, dict[str, str]] = field(default_factory=dict)  # the hash of each of its files
    answers: dict[str, list[float | None] | None] = field(default_factory=dict)  # to the fixed observations
    driven: dict[str, int] = field(default_factory=dict)  # the episodes that the tables use
    withheld: dict[str, str] = field(default_factory=dict)  # why it gets no verdict
    failed: dict[str, str] = field(default_factory=dict)  # the error with which it stopped the run
    unchecked: list[str] = field(default_factory=list)  # users' controllers whose episodes were never replayed
    checked_seeds: bool = False  # whether the stlrisk that last drove it compared controllers' seeds between loads
    papers: list[str] = field(default_factory=list)  # the built-in controllers, if the scenario is the paper's
    warnings: list[str] = field(default_factory=list)  # about the traces, whatever the specs
    first_look: int | None = None  # of early stopping
    first_cap: int | None = None  # `episodes` before any data were seen
    stop_shared: int = 1  # the statements among which `stop=safe` divides delta
    extended_from: int | None = None  # the episodes that it first finished with, if it has grown since

    # A search.
    overrides: dict[str, str] = field(default_factory=dict)  # as typed, so that its failures can be driven again

    # A sweep.
    points: dict[str, str] = field(default_factory=dict)  # each finished point's folder
    failures: dict[str, str] = field(default_factory=dict)


_RECORD = TypeAdapter(Manifest)


def read_manifest(folder: Path) -> Manifest | None:
    """The manifest of any released format, brought up to the current one. The file is left as it is."""
    if not (folder / NAME).is_file():
        return None
    try:
        data = json.loads((folder / NAME).read_bytes())
        stored_format = data["format"]
        if stored_format <= FORMAT:
            return _RECORD.validate_python(_from_format_1(data) if stored_format == 1 else data)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{folder / NAME} is damaged or not ours; restore it, or choose another folder") from None
    raise InputError(f"{folder} has format {stored_format}, newer than {FORMAT}; upgrade stlrisk to open it")


def _from_format_1(data: dict[str, Any]) -> dict[str, Any]:
    """Format 1 never replayed users' controllers, and each point of a sweep stopped at the whole of its delta."""
    users = [name for name, files in data.get("weights", {}).items() if not _is_builtin(name, files)]
    identity = data["identity"]
    if "sim" in identity:
        scenario = identity["scenario"] | {"speed_kmh": 20.0, "tire_friction": None}
        scenario["initial"] |= {"point": "rear_axle"}
        scenario["disturbances"] |= {"camera_error": "none"}
        identity = identity | {"scenario": scenario, "sim": identity["sim"] | _SIM_OF_FORMAT_1[identity["sim"]["name"]]}
    stopping = {"first_cap": data.get("episodes"), "stop_shared": 1}
    return data | stopping | {"format": FORMAT, "made_in_format": 1, "identity": identity, "unchecked": users}


def with_inherited(config: dict[str, Any], given: Collection[str], out: str | None) -> dict[str, Any]:
    """`config` with the settings of an older folder at `out` in place of defaults that have changed since."""
    manifest = read_manifest(Path(out).expanduser()) if out else None
    if manifest is None or manifest.made_in_format > 1:
        return config
    former = _SIM_OF_FORMAT_1.get(config["sim"].get("name"), {})
    return config | {"sim": config["sim"] | {key: value for key, value in former.items() if f"sim.{key}" not in given}}


def _is_builtin(name: str, files: dict[str, str]) -> bool:
    return name in NETWORKS and set(files) - {"state_error"} == {f"{network}.pt" for network in NETWORKS[name]}


def write_manifest(folder: Path, manifest: Manifest) -> None:
    data = {key: value for key, value in asdict(manifest).items() if value or key not in _WRITTEN_ONLY_IF_SET}
    write_atomically(folder / NAME, json.dumps(data, indent=1) + "\n")
