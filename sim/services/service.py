"""What the children of both kinds of simulator share."""

from __future__ import annotations

import os
import pickle
import sys
import time
import warnings
from typing import Any, Callable, Mapping

from ..kit import usage
from ..kit.faults import ControllerFault, SetupFault, describe
from ..kit.modules import load, named_parameters
from .progress import IDLE, SIMULATOR, Progress
from .randomness import GlobalDraws, Randomness

SIMULATORS_OWN = ""
"""The owner of the files and packages that are no controller's."""


class SimulatorFault(Exception):
    """The simulator raised. The episode may be driven again."""


class Service:
    """The methods that the parent calls: `open` once, `load` for each controller, and then `episode`."""

    def __init__(self, progress_file: str, working_folder: str) -> None:
        sys.path.insert(0, working_folder)
        os.chdir(working_folder)
        sys.dont_write_bytecode = True  # a file that is edited within the second would otherwise run stale
        self.progress = Progress(progress_file)
        self.randomness = Randomness()
        self.usage = usage.Usage(self._owner)
        self.settings: Mapping[str, Any] = {}
        self._global_draws: GlobalDraws | None = None

    def open(self, settings: Mapping[str, Any], is_trial: bool) -> dict[str, Any]:
        """Set the simulator up, and return what it says of itself. Only the trial shows the warnings from that."""
        self.settings = settings
        show = warnings.showwarning
        if is_trial:
            self.usage.watch_files()
        else:
            warnings.showwarning = lambda *_, **__: None
        try:
            self._objects = self._as_simulator(self._callers_objects)
            return self._as_simulator(self._open)
        finally:
            warnings.showwarning = show

    def _callers_objects(self) -> dict[str, Any]:
        """Copies of the objects that a Python caller gave in place of settings, by their keys."""
        recipe = self.settings["objects"]
        if recipe is None:
            return {}
        if recipe["python"] != sys.version_info[:2]:
            raise SetupFault(
                "an object from Python {}.{} cannot be copied to Python {}.{}. Put it in a file and name it as "
                "FILE.py:NAME".format(*recipe["python"], *sys.version_info)
            )
        sys.path += [folder for folder in recipe["search_path"] if folder not in sys.path]
        objects: dict[str, Any] = pickle.loads(recipe["pickled"])
        return objects

    def named_by(self, key: str) -> Any:
        """The function, class or environment that a `sim` key stands for."""
        return self._objects[key] if key in self._objects else load(self.settings[key])

    def episode(self, request: Mapping[str, Any]) -> dict[str, Any]:
        """Drive one episode. The parent's `Episode` says what comes back."""
        started = time.perf_counter()
        self._global_draws = GlobalDraws() if request["normals"] == b"" else None
        result = self._as_simulator(lambda: self._episode(request))
        uses_globals = self._global_draws is not None and self._global_draws.are_unseeded
        return {**result, "seconds": time.perf_counter() - started, "uses_globals": uses_globals}

    def watched(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of the simulator's, whose draws are watched if the episode is the trial's."""
        return self._global_draws.watching(function) if self._global_draws else function

    def used_by(self, owner: str) -> dict[str, list[str]]:
        self.usage.note_modules(SIMULATORS_OWN)
        return self.usage.of(owner)

    def versions(self, names: list[str]) -> dict[str, str]:
        return usage.versions(names)

    def keywords_for(self, function: Callable[..., Any]) -> dict[str, Any]:
        """`sim.kwargs`, with the worker's number if `function` has a parameter for it."""
        worker = dict.fromkeys(named_parameters(function, ["worker"]), int(os.environ["STLRISK_WORKER"]))
        return {**worker, **self.settings["kwargs"]}

    def _as_simulator(self, work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        self.progress.enter(SIMULATOR)
        try:
            return work()
        except (SetupFault, ControllerFault):
            raise
        except (Exception, SystemExit) as error:
            raise SimulatorFault(describe(error)) from error
        finally:
            self.progress.enter(IDLE)

    def _owner(self) -> str:
        raise NotImplementedError

    def _open(self) -> dict[str, Any]:
        raise NotImplementedError

    def _episode(self, request: Mapping[str, Any]) -> dict[str, Any]:
        raise NotImplementedError
