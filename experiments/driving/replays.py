"""Drives a search's failures again, on either simulator."""

from pathlib import Path

from stlrisk.controllers.user.hosts import Driven

from .. import console
from ..errors import InputError
from ..storage.manifest import Manifest
from ..storage.search_folder import KEPT, SearchFolder, read_draws
from ..storage.traces import Block, Store, encode
from .backend import Backend
from .jobs import Drive
from .plan import Plan
from .searches import drive_of


def replay_jobs(plan: Plan, search: Path, found: Manifest, most: int) -> list[Drive]:
    """One job for each failure, the least robust first, and up to `most` for each controller and spec."""
    identity = plan.folder(search).manifest.identity
    if identity["scenario"] != found.identity["scenario"]:
        raise InputError(f"the failures in {search} belong to its own scenario; leave the scenario keys out")
    names = [source.name for source in plan.sources]
    specs = [spec.name for spec in plan.specs]
    jobs = []
    for theirs in Store(search).blocks():
        name = found.identity["controllers"][theirs.controller]
        spec = found.identity["spec_names"][theirs.start // KEPT]
        if name not in names or spec not in specs:
            continue
        if identity["digests"][name] != found.identity["digests"][name]:
            console.note(f"{name} has other weights or code than in the search, so it may well not fail.")
        points = read_draws(search, theirs)
        for row in range(min(most, len(points.seeds))):
            episode = specs.index(spec) * KEPT + row
            block = Block(names.index(name), episode, episode + 1)
            jobs.append(drive_of(plan, block, points.take(slice(row, row + 1)), check=False))
    if not jobs:
        raise InputError(f"{search} holds no failure of these controllers and specs; search with more episodes")
    return jobs


def drive_again(jobs: list[Drive], folder: SearchFolder, backend: Backend) -> None:
    """Each episode is saved as it ends, so the command can resume."""
    store = Store(folder.path)
    stored = store.blocks()
    missing = [job for job in jobs if job.block not in stored]
    with console.progress("failures", len(missing)) as advance:

        def save(job: Drive, driven: Driven) -> None:
            store.write(job.block, encode(job.source.name, driven.traces, searched=True))
            advance(1)

        if missing:
            backend.run(missing, save, folder)
