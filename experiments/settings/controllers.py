"""The entries of `controllers=[...]`, found, named and tried."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from stlrisk.controllers.loading import examine, load
from stlrisk.controllers.paper.builtin import NETWORKS, SHIPPED, builtin_source, training_card
from stlrisk.controllers.source import ModelCard, Source
from stlrisk.risk.errors import suggestion
from stlrisk.sim import SimError

from ..errors import InputError
from .schema import build
from .yaml_files import read_yaml

_REFERENCE = re.compile(r"(.+\.py|[^\W\d]\w*(?:\.\w+)*):(\w+)")


def find_controllers(entries: Sequence[str], weights: str | None, simulator: str) -> tuple[list[Source], list[str]]:
    """The sources and any warnings. Where two files share a stem, each is named by its whole entry."""
    folder = Path(weights).expanduser() if weights else SHIPPED
    trained_on = training_card(folder)["simulator"]
    for entry, count in Counter(entries).items():
        if count > 1:
            raise InputError(f"controllers lists {entry!r} twice; remove one")
    found = [builtin_source(entry, folder) if entry in NETWORKS else _users(entry) for entry in entries]
    stems = Counter(source.name for source in found)
    sources, notes = [], []
    for entry, source in zip(entries, found, strict=True):
        if stems[source.name] > 1:
            source = replace(source, name=entry)
        if source.kind == "builtin":
            load(source)
        else:
            source, warning = examine(source)
            notes += [f"{source.name} {warning}."] if warning else []
        sources.append(source)
    learned = [source.name for source in sources if source.kind == "builtin" and source.files]
    if learned and trained_on != simulator:
        camera = " The camera network of cbf_partial will not transfer." if "cbf_partial" in learned else ""
        notes.append(
            f"The weights of {', '.join(learned)} were trained on {trained_on}, not on {simulator}.{camera} "
            f"Run `stlrisk train sim={simulator}` and pass its folder as weights=DIR."
        )
    return sources, notes


def _existing(path: Path) -> Path:
    if not path.is_file():
        nearby = [other.name for other in path.parent.glob("*") if other.suffix == path.suffix]
        raise InputError(
            f"the controller file {path} does not exist. {suggestion(path.name, nearby) if nearby else ''}"
        )
    return path.absolute()


def _users(entry: str) -> Source:
    if match := _REFERENCE.fullmatch(entry):
        if not match[1].endswith(".py"):
            return Source(match[1].rpartition(".")[2], "python", entry, folder=str(Path.cwd()))
        path = _existing(Path(match[1]).expanduser())
        return Source(path.stem, "python", f"{path.name}:{match[2]}", {path.name: path.read_bytes()}, str(path.parent))
    path = Path(entry).expanduser()
    if not path.suffix:
        raise InputError(f"unknown controller {entry!r}. {suggestion(entry, NETWORKS)}")
    if path.suffix == ".py":
        raise InputError(f"say which function or class of {entry} steers, as in {entry}:steer")
    path = _existing(path)
    if path.suffix.lower() not in (".yaml", ".yml"):
        return _model(path.stem, path.parent, ModelCard(path.name), {})
    data = read_yaml(path)
    try:
        card = build(ModelCard, data)
    except (InputError, SimError) as error:
        raise InputError(f"{entry}: {error}") from None
    return _model(path.stem, path.parent, card, {path.name: path.read_bytes()})


def _model(name: str, folder: Path, card: ModelCard, files: dict[str, bytes]) -> Source:
    path = _existing(folder / Path(card.model).expanduser())
    data = path.read_bytes()
    # A model from outside the card's folder travels to workers under its bare name.
    inside = path.is_relative_to(folder) and ".." not in path.relative_to(folder).parts
    place = path.relative_to(folder) if inside else Path(path.name)
    files = files | {place.as_posix(): data}
    if path.suffix.lower() == ".onnx":  # its weights may lie beside it, in files that it names
        beside = (other for other in path.parent.iterdir() if other.is_file() and other != path)
        files |= {place.with_name(f.name).as_posix(): f.read_bytes() for f in beside if _names(data, f.name)}
    if isinstance(card.architecture, str):
        match = _REFERENCE.fullmatch(card.architecture)
        if not match or match[1].startswith(("/", "..")):
            raise InputError("architecture must be a list of layers, or FILE.py:Class within the YAML file's folder")
        if match[1].endswith(".py"):
            files |= {match[1]: _existing(folder / match[1]).read_bytes()}
    return Source(name, "model", place.as_posix(), files, str(folder), card)


def _names(model: bytes, file: str) -> bool:
    """Whether an ONNX model has the entry location=file, in protobuf's encoding."""
    name = file.encode(errors="surrogateescape")
    return len(name) < 128 and b"location\x12" + bytes([len(name)]) + name in model
