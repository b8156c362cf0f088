"""Warns of labels that are one label spelled in two ways, or that mark a row of totals."""

import re
from collections.abc import Collection, Iterable, Iterator

from ...settings.log_keys import LogKeys

TOTAL_WORDS = "totals?|sum|summary|mean|average|avg|median|std|all|overall"
_SUMMARY = re.compile(f"(grand|sub)?({TOTAL_WORDS})")
_MOST_NAMED = 20


def _bare(label: str) -> str:
    """Drop letter case, spaces and leading zeros. A mark before a digit may be a sign or a point, and so stays."""
    return re.sub(r"(?<![\d.,])0+(?=\d)", "", re.sub(r"[\s_]|[-.:](?!\d)", "", label.casefold()))


def label_warnings(role: str, labels: Collection[str], keys: LogKeys) -> Iterator[str]:
    first: dict[str, str] = {}
    alike = []
    for label in labels:
        first_spelling = first.setdefault(_bare(label), label)
        if first_spelling != label:
            alike.append((first_spelling, label))
    if alike:
        one, other = alike[0]
        key = keys.extended("relabel", *(f"{label}:{kept}" for kept, label in alike[:_MOST_NAMED]))
        yield f"The {role} labels {one!r} and {other!r} were taken as two {role}s; if they are one, set {key}."
    if len(labels) > 1 and (advice := totals_advice(first.values(), keys)):
        yield advice


def totals_advice(cells: Iterable[str], keys: LogKeys) -> str:
    """Say how to skip the rows whose cells are words such as Total. Empty if there are none."""
    if totals := [cell for cell in cells if _SUMMARY.fullmatch(_bare(cell))]:
        return f"{totals[0]!r} looks like a row of totals; if it is one, set {keys.extended('skip_rows', *totals)}."
    return ""
