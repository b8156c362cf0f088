"""Runs groups of sweep points through one of Hydra's launchers, such as joblib."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import hydra
from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.types import HydraContext

from ..errors import InputError
from ..settings.compose import hydra_session
from ..settings.overrides import Override

T = TypeVar("T")
R = TypeVar("R")


def launch(task: Callable[[T], R], items: Sequence[T], settings: Sequence[Override], folder: Path) -> list[R]:
    """`task` for each item. The items are already composed, so a job's config holds only its number."""
    quiet = ["hydra/hydra_logging=none", "hydra/job_logging=none", "hydra.output_subdir=null", "hydra.mode=MULTIRUN"]
    where = f"hydra.sweep.dir={json.dumps(str(folder.resolve() / '.launcher'), ensure_ascii=False)}"
    arguments = [*quiet, where, *(f"{key}={value}" for key, value in settings)]

    def job(config: Any) -> R:
        return task(items[config.item])

    with hydra_session():
        loader = GlobalHydra.instance().config_loader()
        name = next(value for key, value in settings if key == "hydra/launcher")
        if name not in loader.get_group_options("hydra/launcher"):
            raise InputError(f"the {name} launcher is not installed; run: pip install hydra-{name}-launcher")
        config = hydra.compose(None, arguments, return_hydra_config=True)
        context = HydraContext(loader, Callbacks(config))
        launcher = Plugins.instance().instantiate_launcher(hydra_context=context, task_function=job, config=config)
        return [done.return_value for done in launcher.launch([[f"+item={i}"] for i in range(len(items))], 0)]
