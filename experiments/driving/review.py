"""Whether the episodes that a folder already holds came from the controllers that are about to add to it."""

from dataclasses import replace

from stlrisk.controllers.source import Source
from stlrisk.controllers.user.hosts import Hosts
from stlrisk.sim.crashes import with_wrong_way_crashes
from stlrisk.sim.draws import EVALUATION, draw

from ..errors import InputError
from ..storage.folder import Folder
from ..storage.manifest import Manifest
from ..storage.run_folder import had_dependent_episodes
from ..storage.traces import Block, Store
from .plan import Plan

_DREW_FOR_THE_BATCH = (
    "an earlier stlrisk drove it, and let one random draw serve many episodes, so they may not be independent. "
    "Drive it again in another out."
)
_PASSED_THE_WRONG_WAY = (
    "an earlier stlrisk let it drive the wrong way, and kept too few traces to correct that. Drive it again in "
    "another out."
)


def not_independent(difference: str) -> str:
    """Why a controller gets no verdict."""
    return (
        f"its episodes cannot be shown to be independent. Started afresh, with one car alone and the same "
        f"observations, {difference}. It may keep state in globals, class attributes or files, mix the cars of a "
        "batch, or depend on the clock. Mend that, and run it in another out."
    )


def reviewed(plan: Plan, folder: Folder, hosts: Hosts) -> Manifest:
    """The folder's manifest, with what replaying its episodes has shown. Refuses a controller that has changed."""
    manifest = folder.manifest
    store = Store(folder.path, plan.venue.identity["scenario"])
    withheld = dict(manifest.withheld)
    unchecked = list(manifest.unchecked)
    for index, source in enumerate(plan.sources):
        blocks = [block for block in store.blocks() if block.controller == index]
        if not blocks or source.name in withheld:
            continue
        is_repeatable = source.behaviour.draws == "never" and source.behaviour.answers is not None
        if plan.config.keep_traces and _has_uncounted_crashes(plan, Store(folder.path), blocks):
            withheld[source.name] = _PASSED_THE_WRONG_WAY
        elif (source.name in unchecked and not is_repeatable) or had_dependent_episodes(source, manifest):
            withheld[source.name] = _DREW_FOR_THE_BATCH
        elif source.kind != "builtin" and not plan.venue.carla:
            _replay(plan, source, folder, store, [blocks[0], blocks[-1]], hosts)
            unchecked = [name for name in unchecked if name != source.name]
    return replace(manifest, withheld=withheld, unchecked=unchecked)


def _has_uncounted_crashes(plan: Plan, as_written: Store, blocks: list[Block]) -> bool:
    scenario = plan.venue.scenario
    for traces in map(as_written.read, blocks):
        if (with_wrong_way_crashes(traces, scenario.dt, scenario.off_road).crashed != traces.crashed).any():
            return True
    return False


def _replay(plan: Plan, source: Source, folder: Folder, store: Store, blocks: list[Block], hosts: Hosts) -> None:
    config = plan.config
    for block in dict.fromkeys(blocks):
        traces = store.read(block)
        draws = draw(plan.venue.scenario, config.seed, EVALUATION, traces.episodes.tolist())
        difference = hosts.replay(source, plan.venue.scenario, traces, draws, config.controller_timeout)
        if difference:
            raise InputError(
                f"{source.name} no longer drives as it did in {folder.path}: {difference}. Its weights or code have "
                "changed, or its episodes depend on each other. Undo any change, or choose another out"
            )
