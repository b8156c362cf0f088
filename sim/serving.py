"""The program that every child process runs: it builds one object, and calls its methods as the parent asks.

It needs only the standard library of Python 3.7, so it runs in interpreters that have nothing of ours installed.
`process.py` is the parent's end. Each message is a pickle inside a pickle, so that one which cannot be read does not
spoil the next. A request is `(method, arguments)`. A reply is `(result, None)`, or `(None, error)`, where the error is
its class's name, its message, its traceback and its `missing_module`.
"""

from __future__ import annotations

import contextlib
import importlib
import os
import pickle
import queue
import signal
import sys
import threading
import time
import traceback
import types
from typing import IO, Any, Iterator

PROTOCOL = 4  # the newest that Python 3.7 reads
OWN_PACKAGE = "stlrisk_sim"
"""What a child calls this folder, so that it can import `services/` and `kit/` where stlrisk is not installed."""
_LEAST_GRACE = 10.0  # s, where a parent that died cannot be told from one that closed the requests


def read_messages(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield each message until the other end closes or dies."""
    with stream, contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            yield pickle.load(stream)


def write_message(stream: IO[bytes], message: bytes) -> None:
    """Send a message. If the other end is gone, the next read finds that out."""
    with contextlib.suppress(OSError):
        pickle.dump(message, stream, PROTOCOL)
        stream.flush()


def missing_module(error: BaseException) -> str | None:
    """The module whose absence caused an error, if any did.

    An error loses its cause when it leaves a process, so one that does has the answer as an attribute of this name.
    """
    if isinstance(error, ModuleNotFoundError):
        return error.name
    if "missing_module" in vars(error):
        name: str | None = vars(error)["missing_module"]
        return name
    reworded = error.__context__ if error.__suppress_context__ else None  # by `raise ... from None`
    cause = error.__cause__ or reworded
    return missing_module(cause) if cause else None


def _fork_watchdog(lifeline: int, grace: float) -> None:
    """Leave a process that kills this one, and all that it starts, at most `grace` seconds after `lifeline` closes.

    A thread would be kept from running by compiled code that hangs.
    """
    watched = os.getpid()
    if os.fork():
        os.close(lifeline)
        return
    os.closerange(0, lifeline)
    os.read(lifeline, 1)
    deadline = time.monotonic() + grace
    while os.getppid() == watched and time.monotonic() < deadline:
        time.sleep(0.05)
    os.killpg(0, signal.SIGKILL)


def _watched_by_thread(requests: Iterator[bytes], grace: float) -> Iterator[bytes]:
    """Pass the requests on, and end this process `grace` seconds after they end. This is for systems without fork."""
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def watch() -> None:
        for request in requests:
            waiting.put(request)
        waiting.put(b"")
        time.sleep(grace)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    return iter(waiting.get, b"")


def _take_standard_streams() -> tuple[IO[bytes], IO[bytes]]:
    """Keep standard input and output for messages. `print` then goes to standard error, and `input` finds nothing."""
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    return requests, replies


def _answer(service: Any, request: bytes) -> bytes:
    try:
        method, arguments = pickle.loads(request)
        result = getattr(service, method)(*arguments)
        return pickle.dumps((result, None), PROTOCOL)
    except (Exception, SystemExit) as error:
        raised = type(error).__name__, str(error), traceback.format_exc(), missing_module(error)
        return pickle.dumps((None, raised), PROTOCOL)
    finally:
        sys.stdout.flush()


def _serve(lifeline: str, grace: str, folder: str, factory: str, *arguments: str) -> None:
    if lifeline:
        _fork_watchdog(int(lifeline), float(grace))
    incoming, replies = _take_standard_streams()
    requests = read_messages(incoming)
    if not lifeline:
        requests = _watched_by_thread(requests, max(float(grace), _LEAST_GRACE))
    sys.modules[OWN_PACKAGE] = types.ModuleType(OWN_PACKAGE)
    sys.modules[OWN_PACKAGE].__path__ = [os.path.dirname(__file__)]
    if folder:
        sys.path.insert(0, folder)
    del sys.argv[1:]  # code that parses the command line must not find ours
    module, _, name = factory.partition(":")
    service = getattr(importlib.import_module(module), name)(*arguments)
    try:
        for request in requests:
            write_message(replies, _answer(service, request))
    finally:
        if hasattr(service, "close"):
            service.close()


if __name__ == "__main__":
    _serve(*sys.argv[1:])
