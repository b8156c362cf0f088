"""Patterns among the entries of `controllers`, as in ckpt/*.zip."""

import glob
import os
import re
from collections.abc import Sequence

from ..errors import InputError

_PATTERN = re.compile(r"((?:[A-Za-z]:(?=[\\/]))?[^:]*[*?][^:]*)(:.*)?")
_NUMBER = re.compile(r"(\d+)")


def expanded(entries: Sequence[object]) -> list[object]:
    """Put the files that each pattern matches in its place. What follows a colon goes with each of them."""
    found: list[object] = []
    for entry in entries:
        match = _PATTERN.fullmatch(entry) if isinstance(entry, str) else None
        is_a_path = match and (os.path.splitext(match[1])[1][1:2].isalpha() or "/" in match[1])
        if not match or not is_a_path or os.path.exists(match[1]):
            found.append(entry)
            continue
        files = filter(os.path.isfile, glob.glob(os.path.expanduser(match[1]), recursive=True))
        matched = [file + (match[2] or "") for file in sorted(files, key=_by_number)]
        if not matched:
            raise InputError(f"controllers has {match[1]}, which matches no file in {os.getcwd()}")
        found += [each for each in matched if each not in entries and each not in found]
    return found


def _by_number(file: str) -> list[str]:
    """A key by which step_900 comes before step_1000."""
    return [part.zfill(20) if part.isdigit() else part for part in _NUMBER.split(file)] + [file]
