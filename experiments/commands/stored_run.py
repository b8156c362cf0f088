"""Reads the episodes in a folder, and hands them to the judge."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from ..judging.analysis import Analysis
from ..judging.evidence import Evidence
from ..judging.explanations import Case
from ..judging.runs import Judge
from ..judging.scorer import first_values, with_starts
from ..settings.answers import Answers
from ..settings.config import RunConfig, ScoreConfig
from ..settings.specs import Spec
from ..shared.scores import Scores
from ..storage.formats import reopen_unknown_ends
from ..storage.run_folder import CLOSEST, RunFolder
from ..storage.search_folder import KEPT


class StoredRun:
    """The folder of a run or a search, with the `judge` that applies some specs to it."""

    def __init__(self, folder: RunFolder, specs: Sequence[Spec], config: RunConfig | ScoreConfig) -> None:
        self.judge = Judge(folder, specs, config)
        self._folder = folder
        self._names = folder.comparison.controllers
        self._stores = folder.store(), folder.store(CLOSEST)
        self._has_answers = config.answers != Answers()
        if config.early_end:
            reopen_unknown_ends(folder.manifest)

    def scores(self, names: Sequence[str], starts: Sequence[str] = ()) -> dict[str, Scores]:
        """Score every stored episode of these controllers, with the `starts` signals. One that has none is left out."""
        scores = {}
        for name in names:
            parts = []
            for store in self._stores:
                for block in store.blocks(self._names.index(name)):
                    traces = store.read(block)
                    firsts = {signal: first_values(traces, signal) for signal in starts}
                    parts.append(with_starts(self.judge.score(traces), firsts))
            if parts:
                scores[name] = Scores.join(parts)
        return scores

    def rescored(self, starts: Sequence[str] = ()) -> Evidence:
        """Score and analyse a run's episodes anew."""
        scores = self.judge.as_last_finished(self.scores(self._names, starts))
        return self.evidence(self.judge.analysis(scores, starts))

    def evidence(self, analysis: Analysis, notes: Sequence[str] = ()) -> Evidence:
        """Put an analysis together with the stored traces."""
        store = self._folder.store()
        names = self._names

        def fetch(name: str, episodes: Collection[Any]) -> dict[Any, dict[str, np.ndarray]]:
            return store.episodes(names.index(name), episodes)

        return self.judge.evidence(analysis, fetch, notes)

    def cases(self, controller: str | None = None) -> Iterator[Case]:
        """Each stored episode under each spec. One that a search kept comes only under the spec it was found for."""
        is_a_run = self._folder.manifest.command == "run"
        judged = self.judge.analysis(self.scores(self._names)).scores if is_a_run and self._has_answers else {}
        index = None if controller is None else self._names.index(controller)
        for store in self._stores:
            for block in store.blocks(index):
                name = self._names[block.controller]
                sought = None if is_a_run else self._folder.comparison.spec_names[block.start // KEPT]
                yield from self.judge.cases(name, store.read(block), sought, judged.get(name))
