"""A run's folder, whose controllers must stay the same for as long as it holds their episodes."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stlrisk.controllers.source import Source, agree

from .folder import Folder
from .manifest import Manifest
from .traces import Store


def had_dependent_episodes(source: Source, manifest: Manifest) -> bool:
    """Whether the stlrisk that drove this folder is now known to have let the controller's episodes share a draw."""
    behaviour = source.behaviour
    return not manifest.checked_seeds and (behaviour.shared_draws_in_format_2 or behaviour.dependence is not None)


class RunFolder(Folder):
    def __init__(
        self,
        path: Path,
        identity: dict[str, Any],
        episodes: int,
        sources: Sequence[Source],
        command: str = "run",
        outputs: Sequence[str] = (),
    ) -> None:
        super().__init__(path, command, identity, episodes, outputs)
        self._sources = sources

    def _reconciled(self, found: Manifest) -> Manifest:
        if found.identity.get("controllers") != [source.name for source in self._sources]:
            return found
        stored = self._controllers_stored()
        kept = [source for index, source in enumerate(self._sources) if index in stored]
        for source in kept:
            self._refuse_changed(source, found)
        names = {source.name for source in kept}
        return replace(
            found,
            identity=found.identity | {"digests": {source.name: source.digest for source in self._sources}},
            withheld={name: reason for name, reason in found.withheld.items() if name in names},
            failed={name: error for name, error in found.failed.items() if name in names},
            unchecked=[name for name in found.unchecked if name in names],
        )

    def _controllers_stored(self) -> set[int]:
        store = Store(self.path)
        return {block.controller for block in (*store.blocks(), *store.blocks(scored=True))}

    def _refuse_changed(self, source: Source, found: Manifest) -> None:
        name = source.name
        is_of_format_1 = name in found.unchecked and name not in found.answers
        digest = source.digest_in_format_1(found.weights[name]) if is_of_format_1 else source.digest
        if not is_of_format_1 and not found.checked_seeds and source.kind != "builtin":
            digest = source.digest_in_format_2(found.weights.get(name, source.hashes))
        if digest != found.identity["digests"][name]:
            raise self._changed(f"the weights or code of {name} have changed")
        if had_dependent_episodes(source, found):
            return
        before, now = found.answers.get(name), source.behaviour.answers
        if before is not None and not agree(np.array(before, float), np.array(now or (), float)):
            raise self._changed(
                f"{name} answers the same observations differently, so its weights or code have changed"
            )
