"""Labels that are probably not what the user means by a controller or an episode."""

import re
from collections.abc import Collection, Iterator

_SUMMARY = re.compile(r"(grand|sub)?(totals?|sum|summary|mean|average|avg|median|std|all|overall)")


def _bare(label: str) -> str:
    """Without letter case, spaces and leading zeros. A mark before a digit may be a sign or a point, and so stays."""
    return re.sub(r"(?<![\d.,])0+(?=\d)", "", re.sub(r"[\s_]|[-.:](?!\d)", "", label.casefold()))


def label_warnings(role: str, labels: Collection[str]) -> Iterator[str]:
    first: dict[str, str] = {}
    alike = [(first[bare], label) for label in labels if first.setdefault(bare := _bare(label), label) != label]
    if alike:
        one, other = alike[0]
        yield f"The {role} labels {one!r} and {other!r} were taken as two {role}s; if they are one, spell them alike."
    summaries = [label for bare, label in first.items() if _SUMMARY.fullmatch(bare)]
    if summaries and len(labels) > 1:
        yield f"The {role} {summaries[0]!r} looks like a row of totals; if it is one, remove it."
