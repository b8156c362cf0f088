"""Finds and names the controllers that `controllers=[...]` lists."""

import hashlib
import os
import re
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from stlrisk.controllers.baselines.names import BASELINES, baseline_source
from stlrisk.controllers.card import ModelCard
from stlrisk.controllers.paper.builtin import NETWORKS, SHIPPED, builtin_source, trained_speed, training_card
from stlrisk.controllers.paper.rocbf import FILES as ROCBF_FILES
from stlrisk.controllers.paper.rocbf import rocbf_source
from stlrisk.controllers.source import Source
from stlrisk.controllers.user.objects import object_source
from stlrisk.risk.errors import suggestion
from stlrisk.sim import Controller, SimError
from stlrisk.sim.car_simulator import CarController
from stlrisk.sim.kit.usage import file_of
from stlrisk.sim.scene import camera_error
from stlrisk.sim.scene.scenario import PAPERS_KMH

from ...errors import InputError
from ...settings.schema import build
from ...settings.yaml_files import read_yaml

Named = Mapping[str, Controller | Source]
"""Functions and classes that a caller gives directly."""

_BUILT_IN = (*NETWORKS, *ROCBF_FILES)
_FAR_FROM_TRAINED_SPEED = 0.2
_REFERENCE = re.compile(r"(.+\.py|[^\W\d]\w*(?:\.\w+)*):(\w+)")


def find_controllers(
    entries: Sequence[str], weights: str | None, named: Named | None = None, rocbf: str | None = None
) -> list[Source]:
    """Find what each entry names, without loading it. Two files that share a stem are named by their entries."""
    for entry, count in Counter(entries).items():
        if count > 1:
            raise InputError(f"controllers lists {entry!r} twice; remove one")
    folder = _weights_folder(weights)
    training_card(folder)
    found = {entry: _source(entry, folder, named or {}, rocbf) for entry in entries}
    stems = Counter(source.name for source in found.values())
    return [replace(source, name=entry) if stems[source.name] > 1 else source for entry, source in found.items()]


def check_arguments(arguments: Mapping[str, Any], controllers: Sequence[CarController]) -> list[str]:
    """Refuse an argument that no controller takes, and word a warning for each that only some do."""
    warnings = []
    for name in arguments:
        takers = [each.name for each in controllers if name in each.arguments]
        others = [each.name for each in controllers if name not in each.arguments]
        if not takers:
            offers = [f"{each} takes {', '.join(BASELINES[each])}. " for each in others if each in BASELINES]
            raise InputError(
                f"controller_args.{name} is not an argument of {' or '.join(others)}. {''.join(offers)}A function of "
                "yours takes those that it names after the observation, and a class those of its __init__"
            )
        if others:
            warnings.append(f"controller_args.{name} reaches {', '.join(takers)}, and not {', '.join(others)}.")
    return warnings


def training_warnings(sources: Sequence[Source], weights: str | None, simulator: str, kmh: float) -> Iterator[str]:
    """Warn where built-in controllers meet other conditions than they were trained in."""
    folder = _weights_folder(weights)
    built_in = [source for source in sources if source.kind == "builtin"]
    learned = [source.name for source in built_in if source.entry in NETWORKS and source.files]
    whose = f"The weights of {', '.join(learned)} were trained"
    retrain = "Run `stlrisk train {}` and pass its folder as weights=DIR."
    if learned and (trained_on := training_card(folder)["simulator"]) != simulator:
        camera = " The camera network of cbf_partial will not transfer." if "cbf_partial" in learned else ""
        yield f"{whose} on {trained_on}, not on {simulator}.{camera} " + retrain.format(f"sim={simulator}")
    if learned and abs(kmh / (speed := trained_speed(folder)) - 1) > _FAR_FROM_TRAINED_SPEED:
        yield f"{whose} at {speed:g} km/h, far from {kmh:g}. " + retrain.format(f"scenario.speed_kmh={kmh:g}")
    authors = [source for source in built_in if source.entry in ROCBF_FILES]
    for source in authors:
        if source.entry == "rocbf_partial" and not source.settings.sees_true_c_e:
            yield f"{source.name} sees c_e through {camera_error.LABEL}."
    if authors and abs(kmh / PAPERS_KMH - 1) > _FAR_FROM_TRAINED_SPEED:
        yield f"The authors' barriers were trained at {PAPERS_KMH:g} km/h, far from {kmh:g}."


def _weights_folder(weights: str | None) -> Path:
    return Path(weights).expanduser() if weights else SHIPPED


def _source(entry: str, weights: Path, named: Named, rocbf: str | None) -> Source:
    if entry in named:
        own = named[entry]
        if isinstance(own, Source):
            return own
        if entry in _BUILT_IN:
            raise InputError(f"{entry!r} is a built-in controller; give yours another name")
        return object_source(entry, own, entry)
    if entry in ROCBF_FILES:
        return rocbf_source(entry, rocbf)
    if entry in BASELINES:
        return baseline_source(entry)
    if entry in NETWORKS:
        return builtin_source(entry, weights)
    return _from_main(entry) if entry.startswith("__main__:") else _users_source(entry)


def _from_main(entry: str) -> Source:
    """Take a function or class from the notebook or script that is running, as it is now."""
    main = sys.modules["__main__"]
    attribute = entry.partition(":")[2]
    if not hasattr(main, attribute):
        raise InputError(f"__main__ has no function or class {attribute!r}; define it first, or give FILE.py:NAME")
    script = file_of(main)
    script_hash = hashlib.sha256(Path(script).read_bytes()).hexdigest() if script and os.path.isfile(script) else ""
    return replace(object_source("__main__", getattr(main, attribute), entry), installed_in_format_1=script_hash)


def _existing(path: Path) -> Path:
    if not path.is_file():
        nearby = [other.name for other in path.parent.glob("*") if other.suffix == path.suffix]
        hint = suggestion(path.name, nearby) if nearby else ""
        raise InputError(f"the controller file {path} does not exist. {hint}")
    return path.parent.resolve() / path.name


def _users_source(entry: str) -> Source:
    if match := _REFERENCE.fullmatch(entry):
        if not match[1].endswith(".py"):
            return Source(match[1].rpartition(".")[2], "python", entry, folder=str(Path.cwd()))
        path = _existing(Path(match[1]).expanduser())
        return Source(path.stem, "python", f"{path.name}:{match[2]}", {path.name: path.read_bytes()}, str(path.parent))
    path = Path(entry).expanduser()
    if not path.suffix:
        raise InputError(f"unknown controller {entry!r}. {suggestion(entry, (*_BUILT_IN, *BASELINES))}")
    if path.suffix == ".py":
        raise InputError(f"say which function or class of {entry} steers, as in {entry}:steer")
    path = _existing(path)
    if path.suffix.lower() not in (".yaml", ".yml"):
        return _model_source(path.stem, path.parent, ModelCard(path.name), {})
    data = read_yaml(path)
    try:
        _refuse_mixed_up_keys(data)
        card = build(ModelCard, data)
    except (InputError, SimError) as error:
        raise InputError(f"{entry}: {error}") from None
    return _model_source(path.stem, path.parent, card, {path.name: path.read_bytes()})


def _refuse_mixed_up_keys(card: Mapping[str, Any]) -> None:
    """Explain the slips in a card for which a message about the value's type would mislead."""
    if isinstance(card.get("output"), list) or card.get("outputs") in ("radians", "tangent", "normalised"):
        raise InputError("`output` is the steering's unit, and `outputs` lists the model's columns; use the other key")
    if isinstance(card.get("camera"), bool):
        raise InputError("camera must be the image's [height, width], as in [16, 32], or be left out")
    if card.get("vec_normalize") in (False, "None"):
        raise InputError("vec_normalize must be a file, or the word none in lower case")


def _model_source(name: str, folder: Path, card: ModelCard, files: dict[str, bytes]) -> Source:
    path = _existing(folder / Path(card.model).expanduser())
    data = path.read_bytes()
    # A model from outside the card's folder travels to workers under its bare name.
    place = path.relative_to(folder) if path.is_relative_to(folder) else Path(path.name)
    files = files | {place.as_posix(): data}
    if path.suffix.lower() == ".onnx":  # its weights may lie beside it, in files that it names
        beside = (other for other in path.parent.iterdir() if other.is_file() and other != path)
        files |= {place.with_name(f.name).as_posix(): f.read_bytes() for f in beside if _refers_to(data, f.name)}
    if card.vec_normalize and card.vec_normalize != "none":
        if Path(card.vec_normalize).is_absolute() or ".." in Path(card.vec_normalize).parts:
            raise InputError("vec_normalize must be a file within the YAML file's folder")
        files |= {card.vec_normalize: _existing(folder / card.vec_normalize).read_bytes()}
    if isinstance(card.architecture, str):
        match = _REFERENCE.fullmatch(card.architecture)
        if not match or match[1].startswith(("/", "..")):
            raise InputError("architecture must be a list of layers, or FILE.py:Class within the YAML file's folder")
        if match[1].endswith(".py"):
            files |= {match[1]: _existing(folder / match[1]).read_bytes()}
    return Source(name, "model", place.as_posix(), files, str(folder), card)


def _refers_to(model: bytes, file: str) -> bool:
    """Whether an ONNX model has the entry location=file, in protobuf's encoding."""
    name = file.encode(errors="surrogateescape")
    return len(name) < 128 and b"location\x12" + bytes([len(name)]) + name in model
