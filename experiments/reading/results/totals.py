"""Finds the rows of a table that only sum up other rows. Each must stand out, and equal the total that it would be."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from stlrisk.risk.arrays import Bools, Floats

from ...shared.outcome_words import as_number
from ..checks.odd_labels import TOTAL_WORDS

_SUMMARY = re.compile(f"(?<![a-z])(?:subtotals?|{TOTAL_WORDS})(?![a-z])")
_PRECISE = 1e-4  # of the rows' spread; no episode is this near their mean by chance
_MOST_TOTALS = 1000
_ENDS = 50  # rows at either end, which show what a column holds


def total_rows(cells: pd.DataFrame, values: Floats) -> Bools:
    """Mark the totals among one agent's rows. `cells` has the text of every column but the metric's."""
    naming = [column for column in cells.columns if _is_naming(cells[column])]
    is_total = _subtotals(cells, naming, values)
    is_marked = _has_the_blanks_of(cells, is_total)
    words = np.full(len(values), "", object)
    for column in naming:
        lower = cells[column].str.lower()
        is_worded = (lower.str.contains(_SUMMARY) & ~lower.duplicated(keep=False)).to_numpy(bool)
        if 2 * is_worded.sum() < len(values):
            words[is_worded] = lower[is_worded]
    is_marked |= words != ""
    for row in {0, len(values) - 1, *np.flatnonzero(is_marked & ~is_total)[:_MOST_TOTALS]}:
        is_rest = ~is_total & ~is_marked & np.isfinite(values)
        is_rest[row] = False
        if is_rest.sum() < 2:
            continue
        if is_marked[row]:
            totals = _possible_totals(cells, values, is_rest, row, words[row])
            is_total[row] |= any(_rounds_to(total, values[row]) for total in totals)
        else:
            is_total[row] |= any(_is_odd_mean(cells[column], row, values[row], values[is_rest]) for column in naming)
    return is_total


def _is_naming(cells: "pd.Series[str]") -> bool:
    """Whether a column has text among several values, or is a count with one empty cell."""
    ends = {*cells.iloc[:_ENDS], *cells.iloc[-_ENDS:]}
    if any(as_number(cell) is None for cell in ends if cell):
        return cells.nunique() > 2
    return all(cell.isdigit() for cell in ends if cell) and "" in ends and (cells == "").sum() == 1


def _has_the_blanks_of(cells: pd.DataFrame, rows: Bools) -> Bools:
    """Mark the rows whose empty cells are those of the first of `rows`, unless several others have them too."""
    blanks = (cells == "").to_numpy(bool)
    is_alike = (blanks == blanks[rows.argmax()]).all(axis=1)
    return np.asarray(is_alike & (rows.any() and (is_alike & ~rows).sum() <= 1))


def _possible_totals(cells: pd.DataFrame, values: Floats, is_rest: Bools, row: int, label: str) -> Iterator[float]:
    """Give what a marked row may hold: a total of all other rows, or of those that share a cell with it."""
    rest = values[is_rest]
    if _SUMMARY.fullmatch(label):
        yield from (float(np.median(rest)), rest.std(), rest.std(ddof=1))
    sharing = (is_rest & (cells[column] == cells[column].iloc[row]).to_numpy(bool) for column in cells.columns)
    for members in (rest, *(values[rows] for rows in sharing if rows.any())):
        if not label or np.ptp(members):  # the scenario "all-way stop" may have the score that all have
            yield from (members.mean(), members.sum())


def _is_odd_mean(labels: "pd.Series[str]", row: int, value: float, rest: Floats) -> bool:
    """Whether a row holds the mean of the rest, and its label alone has not the form of theirs, such as route_7."""
    is_precise = abs(rest.mean() - value) < _PRECISE * rest.std()
    if value in rest or not (is_precise or _rounds_to(rest.mean(), value)):
        return False
    forms = labels.str.replace(r"\d+", "0", regex=True)
    return bool((forms == forms.iloc[row]).sum() == 1 and (is_precise or (forms.nunique() == 2 and len(rest) > 4)))


def _subtotals(cells: pd.DataFrame, naming: list[str], values: Floats) -> Bools:
    """Mark rows that are labelled by their own category, if each of them holds the mean of that category's others."""
    for column in naming:
        labels = cells[column]
        for other in cells.columns.drop([column]):
            is_named = ((labels == cells[other]) & (labels != "")).to_numpy(bool)
            if not 0 < is_named.sum() <= min(_MOST_TOTALS, len(values) // 2 + 1):
                continue
            means = pd.Series(values[~is_named]).groupby(cells[other][~is_named].to_numpy()).mean()
            is_subtotal = is_named & labels.isin(means.index).to_numpy(bool)
            are_means = all(map(_rounds_to, means[labels[is_subtotal]], values[is_subtotal]))
            stand_out = len(set(values[~is_named]) - set(means)) > 0 or _has_the_blanks_of(cells, is_subtotal).any()
            if is_subtotal.any() and are_means and stand_out:
                return np.asarray(is_subtotal)
    return np.zeros(len(values), bool)


def _rounds_to(total: float, written: float) -> bool:
    decimals = len(np.format_float_positional(written).partition(".")[2])
    return bool(abs(total - written) <= max(0.51 * 10.0 ** -max(decimals, 1), 1e-6 * abs(written)))
