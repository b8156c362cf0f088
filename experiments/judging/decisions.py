"""The table decisions.csv, for runs, logs and other tools' results alike."""

from collections.abc import Collection, Iterable
from itertools import combinations

import pandas as pd

from stlrisk.risk import Ranking

_COLUMNS = ["spec", "measure", "beta", "controller", "verdict", "other", "delta"]


def decisions_table(
    names: Collection[str], rankings: Iterable[tuple[str, str, float | None, Ranking]], delta: float
) -> pd.DataFrame:
    """Give a row to each pair of controllers in each ranking, which follows its spec, measure and beta."""
    rows = []
    for spec, measure, beta, ranking in rankings:
        for a, b in combinations(names, 2):
            verdict = "undecided"
            if ranking.less_risky(a, b):
                verdict = "less_risky"
            elif ranking.less_risky(b, a):
                verdict = "more_risky"
            rows.append((spec, measure, beta, a, verdict, b, delta))
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"beta": float})
