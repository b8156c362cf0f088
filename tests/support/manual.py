"""Reads the examples in a page of the manual, and compares what they print with what the page shows."""

import re
import shlex
from typing import NamedTuple

_FENCE = re.compile(r"^```(\w*)([^\n]*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
_NUMBER = re.compile(r"(\d+\.\d+)")


class Block(NamedTuple):
    language: str
    title: str | None  # the file that the reader saves it as
    is_untested: bool
    text: str
    start: int  # its place in the page

    @property
    def runs(self):
        return self.language in ("sh", "python") and not self.title and not self.is_untested

    def commands(self):
        """The words of each command in a shell block."""
        lines = self.text.replace("\\\n", " ").replace(" && ", "\n").splitlines()
        return [words for line in lines if (words := shlex.split(line, comments=True))]


def blocks(page):
    found = []
    for fence in _FENCE.finditer(page.read_text()):
        language, options, text = fence.groups()
        title = re.search(r'title="(.+?)"', options)
        found.append(Block(language, title and title[1], "untested" in options.split(), text, fence.start()))
    return found


def first_missing_line(shown, printed):
    """The first line of `shown` that `printed` lacks, taking both in order. None if it has them all."""
    remaining = iter(printed.splitlines())
    for line in shown.splitlines():
        if line.strip(" .") and not any(_matches(line, candidate) for candidate in remaining):
            return line
    return None


def _matches(shown, printed):
    """Compare two lines up to spacing, the length of a rule and a decimal's last digit. `...` stands for anything."""
    shown, printed = (re.sub("─+", "─", " ".join(line.split())) for line in (shown, printed))
    pieces = _NUMBER.split(shown)
    words = [".*".join(map(re.escape, piece.split("..."))) for piece in pieces[::2]]
    match = re.fullmatch(_NUMBER.pattern.join(words), printed)
    return bool(match) and all(map(_is_close, pieces[1::2], match.groups()))


def _is_close(shown, printed):
    last_digit = 10.0 ** -len(shown.partition(".")[2])
    return abs(float(shown) - float(printed)) < 1.5 * last_digit
