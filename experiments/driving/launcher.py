"""Runs groups of sweep points through one of Hydra's launchers, such as joblib."""

import json
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import hydra
from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.types import HydraContext

from stlrisk.risk.errors import suggestion

from ..errors import EXPECTED, InputError, quoted
from ..settings.compose import hydra_session
from ..settings.overrides import Override

T = TypeVar("T")
R = TypeVar("R")
FOLDER = ".launcher"
_PACKAGES = {"joblib": "joblib", "submitit_local": "submitit", "submitit_slurm": "submitit", "rq": "rq"}
_QUIET = ("hydra/hydra_logging=none", "hydra/job_logging=none", "hydra.output_subdir=null", "hydra.mode=MULTIRUN")


class Launcher:
    def __init__(self, settings: Sequence[Override], folder: Path) -> None:
        """Check the `hydra/launcher` overrides, before anything is written."""
        values = dict(settings)
        self.name = values.get("hydra/launcher", "basic")
        where = json.dumps(str(folder.resolve() / FOLDER), ensure_ascii=False)
        self._arguments = [*_QUIET, f"hydra.sweep.dir={where}", *(f"{key}={value}" for key, value in settings)]
        if self.name == "basic" and set(values) - {"hydra/launcher"}:
            raise InputError(f"{max(values, key=len)} needs a launcher; add hydra/launcher=joblib, or leave it out")
        if values.get("hydra.launcher.n_jobs") == "0":
            raise InputError("hydra.launcher.n_jobs cannot be 0; give a number of processes, or -1 for one per core")
        if self.name != "basic":
            with self._configured():
                pass

    @contextmanager
    def _configured(self) -> Iterator[Any]:
        with hydra_session():
            installed = GlobalHydra.instance().config_loader().get_group_options("hydra/launcher")
            if self.name not in (known := [*installed, *_PACKAGES]):
                raise InputError(f"there is no launcher {self.name!r}. {suggestion(self.name, known)}")
            if self.name not in installed:
                package = f"hydra-{_PACKAGES[self.name]}-launcher"
                raise InputError(f"the {self.name} launcher is not installed; run: pip install {package}")
            yield hydra.compose(None, self._arguments, return_hydra_config=True)

    def launch(self, task: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Call `task` on each item, through the launcher. A job's Hydra config holds only its item's number."""

        def job(config: Any) -> R:
            return task(items[config.item])

        workers = _joblib_workers_tied_to_us() if self.name == "joblib" else nullcontext()
        with self._configured() as config, workers:
            context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks(config))
            try:
                plugins = Plugins.instance()
                launcher = plugins.instantiate_launcher(hydra_context=context, task_function=job, config=config)
                return [done.return_value for done in launcher.launch([[f"+item={i}"] for i in range(len(items))], 0)]
            except EXPECTED:
                raise
            except Exception as error:
                raise InputError(
                    f"the {self.name} launcher failed ({type(error).__name__}: {quoted(error)}). "
                    "What is finished is saved: correct its settings, or leave it out, and run the same command"
                ) from error


@contextmanager
def _joblib_workers_tied_to_us() -> Iterator[None]:
    """Make joblib's workers end with this process. Hydra asks for "loky" by name, so that is replaced meanwhile."""
    from joblib.parallel import BACKENDS, register_parallel_backend

    original = BACKENDS["loky"]
    register_parallel_backend("loky", partial(original, initializer=_end_with, initargs=(os.getpid(),)))
    try:
        yield
    finally:
        register_parallel_backend("loky", original)


def _end_with(driver: int) -> None:
    """End this worker once the driver is gone. Otherwise it would outlive a killed one, and keep its points locked."""

    def watch() -> None:
        while os.getppid() == driver:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
