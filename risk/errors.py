"""The errors that bad formulas, signals and statistical arguments raise."""

from collections.abc import Iterable
from difflib import get_close_matches


class RiskError(ValueError):
    """Input that cannot give a trustworthy answer. The message names the cause and the fix."""


class FormulaError(RiskError):
    """A formula that cannot be read."""

    @classmethod
    def at(cls, text: str, position: int, problem: str) -> "FormulaError":
        """Make an error that gives the line and column of `position` and draws a caret under it."""
        start = text.rfind("\n", 0, position) + 1
        line = text[start:].partition("\n")[0].replace("\t", " ")
        column = position - start
        left = max(0, column - 60)
        where = f"line {text.count(chr(10), 0, position) + 1}, column {column + 1}"
        return cls(f"{problem} ({where})\n  {line[left : column + 40]}\n  {' ' * (column - left)}^")


class SignalError(RiskError):
    """Signals that are missing, misshapen or not numbers."""


class UndefinedValueError(SignalError):
    """A NaN in a signal, or arithmetic without a value, at row `episode` and column `sample`."""

    def __init__(self, cause: str, episode: int, sample: int) -> None:
        super().__init__(cause, episode, sample)
        self.cause = cause
        self.episode = episode
        self.sample = sample

    def __str__(self) -> str:
        return f"{self.cause} in episode {self.episode} at sample {self.sample}; repair the data or the formula"


def suggestion(name: str, known: Iterable[str]) -> str:
    """Write a sentence that offers the known name nearest to a mistyped one, or else lists the known names."""
    names = {str(k).casefold(): str(k) for k in known}
    close = get_close_matches(name.casefold(), names, n=1, cutoff=0.6)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"Choose from: {', '.join(list(names.values())[:30])}." if names else "There are none to choose from."
