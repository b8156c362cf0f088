"""Hydra composes the config here, and it leaves as plain data."""

import copy
import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import stlrisk.configs
from stlrisk.risk.errors import suggestion

from ..errors import InputError, quoted
from .overrides import GROUPS, Override
from .yaml_files import read_yaml

SHIPPED = Path(stlrisk.configs.__file__).resolve().parent
_SIMULATOR_WITH = {"car": "stub", "env": "gym", "rollout": "function"}  # for a user's file that gives no name
_OPEN_KEYS = ("params", "columns", "controller_args")
_kept: dict[tuple[str, tuple[str, ...]], "_Composed"] = {}


@contextmanager
def hydra_session() -> Iterator[None]:
    """Hydra on our configs, with any Hydra of the caller's put back afterwards."""
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().hydra = None
    try:
        with hydra.initialize_config_module("stlrisk.configs", version_base="1.3", job_name="stlrisk"):
            yield
    except (HydraException, OmegaConfBaseException) as error:
        cause = str(error.__cause__ or error).partition("Config search path")[0]
        raise InputError(f"cannot compose the config: {quoted(cause)}") from None
    finally:
        GlobalHydra.instance().hydra = outer


def compose(command: str, overrides: Sequence[Override]) -> dict[str, Any]:
    """The config of a command. `specs` is left as the name or file that was chosen."""
    _refuse_launcher(overrides)
    inline = [override for override in overrides if override.key == "specs" and override.value.startswith("{")]
    groups = _groups(command, [override for override in overrides if override not in inline])
    base = _composed(command, groups)
    values = [override for override in overrides if override.key not in GROUPS]
    for override in values:
        _check_key(override.key, base.resolved)
        if not override.is_text and len(override.choices()) > 1:
            raise InputError(f"{override.key}={override.value} has several values; add -m to sweep, or [brackets]")
    typed = [override for override in values if not override.is_text]
    if base.interpolates or any("${" in override.value for override in typed):
        base = _composed(command, (*groups, *(f"++{key}={value}" for key, value in typed)))
        typed = []
    config = copy.deepcopy(base.resolved)
    for override in (*typed, *(override for override in values if override.is_text)):
        _set(config, override.key.split("."), override.text() if override.is_text else override.typed())
    for override in inline:
        _groups(command, [Override("specs", "paper")])  # refuses a command that has no specs
        config["specs"] = _inline_specs(override.value)
    return config


def _inline_specs(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise InputError("give your own specs as spec_file=FILE, or from Python as specs={'name': formula}") from None


def refuse_unknown_keys(command: str, overrides: Sequence[Override]) -> None:
    """As `compose` will, but before the command's libraries load. A command may choose `sim`, so its keys must wait."""
    base = _composed(command, ()).resolved
    for override in overrides:
        if override.key not in GROUPS and not override.is_launcher and not override.key.startswith("sim."):
            _check_key(override.key, base)


class _Composed(NamedTuple):
    resolved: dict[str, Any]
    interpolates: bool  # some value is written as ${...}


def _composed(command: str, arguments: tuple[str, ...]) -> _Composed:
    """Hydra takes a fifth of a second, so its result is kept, unless it may depend on the environment."""
    key = command, arguments
    if key not in _kept or _kept[key].interpolates:
        with hydra_session():
            config = hydra.compose(command, list(arguments))
            _kept[key] = _Composed(_plain(config), "${" in str(OmegaConf.to_container(config)))
    return _kept[key]


def _set(node: dict[str, Any], path: list[str], value: Any) -> None:
    """As Hydra would: keys and values are merged in, and anything else replaces what was there."""
    name, *below = path
    parts = {".".join(below): value} if below else value
    if not isinstance(parts, dict):
        node[name] = value
        return
    if not isinstance(node.get(name), dict):
        node[name] = {}
    for key, part in parts.items():
        _set(node[name], below or [key], part)


def _refuse_launcher(overrides: Sequence[Override]) -> None:
    for override in overrides:
        if override.is_launcher:
            raise InputError(f"{override.key} is only for the points of a sweep; use `stlrisk run -m`, or leave it out")


def named_sweep(overrides: Sequence[Override]) -> list[Override]:
    """What `sweep=NAME` stands for."""
    groups = _groups("run", [override for override in overrides if override.key == "sweep"])
    if not groups:
        return []
    with hydra_session():
        params = hydra.compose("run", list(groups), return_hydra_config=True).hydra.sweeper.params or {}
        return [Override(str(key), str(value)) for key, value in params.items()]


def _plain(config: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))


def flatten(data: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys as dotted ones."""
    flat = {}
    for key, value in data.items():
        flat.update(
            flatten(value, f"{prefix}{key}.") if isinstance(value, dict) and value else {f"{prefix}{key}": value}
        )
    return flat


def _check_key(key: str, base: dict[str, Any]) -> None:
    known = [name for name in flatten(base) if not name.startswith("specs.")]
    head, _, rest = key.partition(".")
    if any(name == key or name.startswith(f"{key}.") for name in known):
        return
    if head in _OPEN_KEYS and head in base and "." not in rest:
        return
    if key.startswith("sim.kwargs.") and "kwargs" in base.get("sim", {}):
        return
    if head == "sim" and "sim" in base:
        _refuse_another_simulators_key(key, base["sim"]["name"])
    if key.startswith("hydra"):
        raise InputError(f"{key} cannot be set; use out=DIR for the folder, and hydra/launcher=NAME for a launcher")
    if head == "specs":
        raise InputError(f"{key} cannot be set; use params.NAME=VALUE, clip=[low,high] or spec_file=FILE")
    same_end = [name for name in known if name.endswith(f".{key}")]
    hint = f"Did you mean {same_end[0]!r}?" if same_end else suggestion(key, [*known, *set(GROUPS) & set(base)])
    raise InputError(f"unknown key {key!r}. {hint}")


def _refuse_another_simulators_key(key: str, chosen: str) -> None:
    if (key, chosen) == ("sim.car", "carla"):
        raise InputError("sim.car is the stub's car; on CARLA, set sim.blueprint")
    name = key.split(".")[1] if "." in key else ""
    owners = [f"sim={path.stem}" for path in sorted((SHIPPED / "sim").glob("*.yaml")) if name in read_yaml(path)]
    if owners and f"sim={chosen}" not in owners:
        raise InputError(f"{key} is not a setting of sim={chosen}; add {' or '.join(owners)}")


def _groups(command: str, overrides: Sequence[Override]) -> tuple[str, ...]:
    chosen = [override for override in overrides if override.key in GROUPS]
    for override in chosen:
        is_sweep = (command, override.key) == ("run", "sweep")
        if not is_sweep and override.key not in _composed(command, ()).resolved:
            raise InputError(f"`stlrisk {command}` has no {override.key} setting")
    return tuple(f"{override.key}={_option(override.key, str(override.text()))}" for override in chosen)


def _option(group: str, name: str) -> str:
    """The Hydra option for a shipped name, or for the user's own file."""
    shipped = sorted(path.stem for path in (SHIPPED / group).glob("*.yaml"))
    places = [Path(name)] if name.lower().endswith((".yaml", ".yml")) else []
    folders = [Path(group), Path("configs", group), Path("conf", group), *([] if name in shipped else [Path()])]
    places += [folder / f"{name}{suffix}" for folder in folders for suffix in (".yaml", ".yml")]
    path = next((place.resolve() for place in places if place.is_file()), None)
    if path and path.parent != SHIPPED / group:
        return _register(group, path, shipped)
    if (path.stem if path else name) not in shipped:
        if "," in name:
            raise InputError(f"{group}={name} has several values; add -m to sweep")
        raise InputError(f"there is no {group} or file named {name!r}. {suggestion(name, set(shipped) - {'base'})}")
    return path.stem if path else name


def _register(group: str, path: Path, shipped: list[str]) -> str:
    """Lay a user's file over a shipped option, so that it need only hold what differs."""
    if group == "specs":
        raise InputError(f"give your own specs as spec_file={path}")
    node = read_yaml(path)
    start = {
        "scenario": "base" if "course" in node else "double_left_turn",
        "sim": node.get("name") or next((name for key, name in _SIMULATOR_WITH.items() if key in node), "carla"),
    }
    default = start.get(group, "default")
    listed = node.pop("defaults", None) or ([default] if default in shipped else [])
    parents = [str(name).removeprefix(f"/{group}/") for name in (listed if isinstance(listed, list) else [listed])]
    for parent in parents:
        if parent not in (*shipped, "_self_"):
            raise InputError(f"{path}: `defaults` names {parent!r}. {suggestion(parent, shipped)}")
    course = node.get("course")
    for key in ("file", "opendrive"):
        if isinstance(course, dict) and isinstance(course.get(key), str):
            course[key] = str(path.parent / Path(course[key]).expanduser())
    node["defaults"] = [*(parent for parent in parents if parent != "_self_"), "_self_"]
    name = f"user_{hashlib.sha256(repr(node).encode(errors='replace')).hexdigest()}"
    ConfigStore.instance().store(name, node, group, package="_global_" if group == "sweep" else None)
    return name
