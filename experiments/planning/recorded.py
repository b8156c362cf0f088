"""The settings of a command that reads traces which are already recorded."""

from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError
from ..settings.compose import SHIPPED, compose
from ..settings.config import ScoreConfig
from ..settings.request import Request
from ..settings.schema import build
from ..settings.yaml_files import read_yaml
from ..storage.run_folder import RunFolder
from .simulators import stored_view

Config = TypeVar("Config", bound=ScoreConfig)
_ALSO_FOR_RUNS = ("defaults", "traces", "paired")


def settings_for_traces(
    command: str, kind: type[Config], request: Request
) -> tuple[dict[str, Any], Config, RunFolder | None]:
    """Return the config as data and as a `kind`, and the folder that `traces` names, or None if it names logs.

    A folder's own specs and levels take the place of the defaults.
    """
    given = request.overrides
    data = compose(command, given)
    if request.frames is not None:
        data["traces"] = "the DataFrame"
        return data, build(kind, data), None
    if not data["traces"]:
        raise InputError("say what to score: traces=PATH, with a finished run, a log file, a folder or a glob")
    folder = RunFolder.find(Path(data["traces"]).expanduser(), stored_view)
    if folder:
        data = folder.with_its_defaults(data, [override.key for override in given])
        _refuse_keys_for_logs(data)
    return data, build(kind, data), folder


def _refuse_keys_for_logs(data: dict[str, Any]) -> None:
    for key, default in (read_yaml(SHIPPED / "log_files.yaml") | read_yaml(SHIPPED / "score.yaml")).items():
        if key not in _ALSO_FOR_RUNS and data[key] != default and (key, data[key]) != ("time", "discrete"):
            raise InputError(f"`{key}` is for your own logs, not for a run's folder; leave it out")
