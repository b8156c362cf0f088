"""A controller as data: everything needed to rebuild it in another process or on another machine."""

import atexit
import hashlib
import json
import re
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from .behaviour import Behaviour
from .card import ModelCard

ARGUMENTS = "controller_args"
"""The name under which a controller's arguments are hashed, beside its files."""


@dataclass(frozen=True)
class BuiltinSettings:
    """What a built-in controller needs besides its weights."""

    state_error: float | None = None  # the error in c_e, in metres, for which a barrier keeps a margin
    speed_kmh: float | None = None  # the speed at which a barrier was trained, if not the paper's
    sees_true_c_e: bool = False  # rocbf_partial is given c_e without the camera's error

    def encoded(self) -> dict[str, bytes]:
        """The bytes to hash for each setting that is given. Stored folders hold these hashes, so 0 is not 0.0."""
        given = {name: value for name, value in vars(self).items() if value is not None and value is not False}
        return {name: b"" if value is True else repr(value).encode() for name, value in given.items()}


@dataclass(frozen=True)
class Source:
    name: str
    kind: Literal["builtin", "python", "model", "object"]
    entry: str  # a built-in name, "file.py:attribute", "module:attribute", a model's file or an object's name
    files: dict[str, bytes] = field(default_factory=dict, repr=False)  # by path relative to `folder`
    folder: str = ""
    card: ModelCard | None = None
    pickled: bytes = field(default=b"", repr=False)  # an object of the caller's
    installed: str = ""  # hashes of what it uses from outside `folder`, which does not travel with it
    installed_in_format_1: str = ""  # the part of that which format 1 knew of
    search_path: tuple[str, ...] = ()  # the caller's own folders on sys.path
    working_folder: str = ""
    behaviour: Behaviour = field(default_factory=Behaviour)
    token: str = ""  # new for each command, so that no process serves two
    settings: BuiltinSettings = BuiltinSettings()
    arguments: dict[str, Any] = field(default_factory=dict)  # once it has been tried, only those that it takes

    @property
    def runs_users_code(self) -> bool:
        return self.card is None or isinstance(self.card.architecture, str)

    @cached_property
    def hashes(self) -> dict[str, str]:
        contents = self.files | self.settings.encoded()
        if self.arguments:
            contents[ARGUMENTS] = json.dumps(self.arguments, sort_keys=True).encode()
        return {name: hashlib.sha256(data).hexdigest() for name, data in sorted(contents.items())}

    @cached_property
    def digest(self) -> str:
        """A hash that changes when the controller's code, weights, card or arguments do."""
        return _digest(self.entry, self.hashes, self.installed)

    def digest_as_recorded(self, recorded: Mapping[str, str], only_files_read: bool = False) -> str:
        """Work out the digest as a run folder of format 1 or 2 did, from only the files whose hashes it `recorded`.

        Format 1 found fewer files, and format 2 none that the controller had yet to write. A card keeps its recorded
        hash if it has only gained keys that were assumed then. The stored answers show whether those change anything.
        """
        hashes = {name: value for name, value in self.hashes.items() if name in recorded}
        for name in hashes:
            is_card = self.card is not None and name.lower().endswith((".yaml", ".yml"))
            if is_card and recorded[name] in _hashes_before_keys_were_added(self.files[name]):
                hashes[name] = recorded[name]
        return _digest(self.entry, hashes, self.installed_in_format_1 if only_files_read else self.installed)

    def unpack(self) -> Path:
        """Find a folder with exactly these files in it: the original if it is at hand and unchanged, or else a copy."""
        home = Path(self.folder)
        if all((home / name).is_file() and (home / name).read_bytes() == data for name, data in self.files.items()):
            return home
        return self._copy

    @cached_property
    def _copy(self) -> Path:
        copy = Path(tempfile.mkdtemp(prefix="stlrisk-"))
        atexit.register(shutil.rmtree, copy, ignore_errors=True)
        for name, data in self.files.items():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).write_bytes(data)
        return copy


def _hashes_before_keys_were_added(card: bytes) -> set[str]:
    """Hash a card's text without each choice of the keys that earlier releases assumed."""
    texts = {card}
    for key in (b"mode", b"action", b"output", b"inputs"):
        texts |= {re.sub(rb"(?m)^%b:.*\n?([ -].*\n?)*" % key, b"", text) for text in texts}
    return {hashlib.sha256(form).hexdigest() for text in texts for form in (text, text.rstrip())}


def _digest(entry: str, hashes: dict[str, str], installed: str) -> str:
    return hashlib.sha256(repr((entry, hashes, installed)).encode()).hexdigest()
