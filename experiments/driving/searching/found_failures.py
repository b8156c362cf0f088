"""Drives the failures that a search found again, perhaps on another simulator."""

from stlrisk.sim.simulator import Rollout

from ... import console
from ...errors import InputError
from ...planning.plan import Plan
from ...storage.search_folder import KEPT, SearchFolder, read_draws
from ...storage.traces import Block, encode
from ..backend import Backend
from ..jobs import Drive, whole
from .searcher import drive_of


def jobs_for_failures(plan: Plan, search: SearchFolder, most: int) -> list[Drive]:
    """Make one job for each failure, the least robust first, and up to `most` for each controller and spec."""
    for key in plan.simulator.identity:
        if key != "sim" and search.manifest.identity.differences(plan.identity(), within=key):
            raise InputError(f"the failures in {search.path} belong to its own {key}; leave the {key} keys out")
    theirs = search.comparison
    specs = [spec.name for spec in plan.specs]
    jobs = []
    for kept in search.store().blocks():
        name = theirs.controllers[kept.controller]
        spec = theirs.spec_names[kept.start // KEPT]
        if name not in plan.names or spec not in specs:
            continue
        index = plan.names.index(name)
        if plan.controllers[index].digest != theirs.digests[name]:
            console.note(f"{name} has other weights or code than in the search, so it may well not fail.")
        points = read_draws(search.path, kept)
        for row in range(min(most, len(points.seeds))):
            episode = specs.index(spec) * KEPT + row
            jobs.append(
                drive_of(plan, Block(index, episode, episode + 1), points.take(slice(row, row + 1)), check=False)
            )
    if not jobs:
        raise InputError(f"{search.path} holds no failure of these controllers and specs; search with more episodes")
    return jobs


def drive_again(jobs: list[Drive], folder: SearchFolder, backend: Backend) -> None:
    """Drive the jobs that the folder lacks. Each episode is saved as it ends, so the command can resume."""
    store = folder.store()
    stored = store.blocks()
    missing = [job for job in jobs if job.block not in stored]
    with console.progress("failures", len(missing)) as advance:

        def save(job: Drive, rollout: Rollout) -> None:
            folder.record(job.controller.name, rollout)
            store.write(job.block, encode(job.controller.name, whole(rollout), store.layout, searched=True))
            advance(1)

        if missing:
            backend.run(missing, save, folder)
