"""Pickles a call into bytes that Dask passes on without opening them.

Dask unpickles a task on the event loops of its scheduler and workers. Importing our libraries there would block them
for long enough, on a slow disk, to miss heartbeats. So this module imports nothing, and a task opens its own call.
"""

import pickle
from collections.abc import Callable
from typing import Any


def seal(function: Callable[..., Any], *arguments: object) -> bytes:
    return pickle.dumps((function, arguments))


def open_and_call(sealed: bytes) -> Any:
    function, arguments = pickle.loads(sealed)
    return function(*arguments)
