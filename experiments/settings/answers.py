"""The keys by which a user settles a doubt. They change no episode, so a folder may be judged again with others."""

from dataclasses import dataclass, fields
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Answers:
    early_end: Literal["crash", "arrival"] | None = None
    crash_if: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    lost_attempts: Literal["crash", "unrelated"] | None = None
    copies: Literal["drop", "independent"] | None = None

    @property
    def answers(self) -> "Answers":
        """These keys alone, of a config that has more."""
        return Answers(**{each.name: getattr(self, each.name) for each in fields(Answers)})
