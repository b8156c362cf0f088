"""The `stlrisk` command. It imports the rest only when needed, so that --help is instant."""

import gc
import os
import shlex
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from difflib import get_close_matches

from .help import COMMANDS, help_for

_TRACKED = ("run", "reproduce", "stress", "train", "score", "compare", "region")
_KEY_FOR_FILES = {
    **dict.fromkeys(("run", "stress"), "controllers=[{}]"),
    **dict.fromkeys(("score", "explain", "region", "check"), "traces={}"),
    "compare": "results=[{}]",
}
_LACKS_TORCH = 3  # the status of a command that is to run again once torch is fetched


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if not arguments or arguments[0] == "help" or {"-h", "--help"} & set(arguments):
        command = next((argument for argument in arguments if argument in COMMANDS), "")
        print(help_for(command), end="")
        return 0 if arguments else 2
    if arguments == ["--version"]:
        from importlib.metadata import version

        print(f"stlrisk {version('stlrisk')}")
        return 0
    command, *rest = arguments
    if command not in COMMANDS:
        close = get_close_matches(command, COMMANDS, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(COMMANDS)}."
        print(f"error: unknown command {command!r}. {hint}", file=sys.stderr)
        return 2
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # a scheduler's stop is as clean as Ctrl-C
    try:
        return _report_errors(command, rest)
    except KeyboardInterrupt:
        print(
            "\ninterrupted; what was finished is saved, and the same command with the same out resumes", file=sys.stderr
        )
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)


def console() -> int:
    """Run `main` as the installed `stlrisk` program."""
    gc.set_threshold(100_000)  # the libraries' many objects live to the end, so collect rarely, and not at exit
    # After each call, OpenBLAS's threads spin for 2**N cycles. At its default they take a core from our own threads.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
    with _preloading(sys.argv[1:]):
        status = main()
    if status == _LACKS_TORCH:
        from .missing_torch import fetch_torch

        return fetch_torch() or console()
    gc.freeze()
    return status


def _preloading(arguments: list[str]) -> AbstractContextManager[None]:
    """Start loading MLflow in the background, if the command looks as if it will log."""
    if not arguments or arguments[0] not in _TRACKED or {"-h", "--help", "--cfg", "tracking=false"} & set(arguments):
        return nullcontext()
    from .reporting.tracking.background import preloading

    return preloading()


def _report_errors(command: str, arguments: list[str]) -> int:
    from .console import plain
    from .errors import EXPECTED, explain
    from .missing_torch import comes_from_missing_torch, may_fetch_torch, with_the_line_that_adds_torch

    try:
        _dispatch(command, arguments)
    except EXPECTED as error:
        message = explain(error)
        if comes_from_missing_torch(error):
            if may_fetch_torch():
                return _LACKS_TORCH
            message = with_the_line_that_adds_torch(message)
        if os.environ.get("STLRISK_DEBUG"):
            raise
        print(f"error: {plain(message)}", file=sys.stderr)
        return 1
    return 0


def _dispatch(command: str, arguments: list[str]) -> None:
    import yaml

    from .errors import InputError
    from .settings.compose import compose, refuse_unknown_keys
    from .settings.overrides import parse

    flags = {argument for argument in arguments if argument.startswith("-")}
    keys = [argument for argument in arguments if argument not in flags]
    if unknown := flags - {"--cfg", *(("-m", "--multirun") if command == "run" else ())}:
        raise InputError(f"`stlrisk {command}` has no option {min(unknown)}; settings are KEY=VALUE, as in its --help")
    _refuse_bare_files(command, keys)
    overrides = parse(key for key in keys if "=" in key)
    if "--cfg" in flags:
        print(yaml.safe_dump(compose(command, overrides), sort_keys=False), end="")
        return
    refuse_unknown_keys(command, overrides)
    if flags or (command == "run" and any(override.key == "sweep" for override in overrides)):
        command = "sweep"
    _function_of(command)(*keys)


def _refuse_bare_files(command: str, keys: list[str]) -> None:
    """Name the key that was left out, as in `stlrisk score drives.csv`."""
    from .errors import InputError

    files = [key for key in keys if "=" not in key and os.path.exists(key.partition(":")[0] or key)]
    if files and command in _KEY_FOR_FILES:
        form = _KEY_FOR_FILES[command]
        setting = form.format(",".join(files) if form.endswith("]") else files[0])
        raise InputError(f"{files[0]!r} is not KEY=VALUE; write: stlrisk {command} {shlex.quote(setting)}")


def _function_of(command: str) -> Callable[..., object]:
    from stlrisk import experiments

    from .errors import InputError

    try:
        function: Callable[..., object] = getattr(experiments, command)
    except ModuleNotFoundError as error:
        raise InputError(f"`stlrisk {command}` needs a package that is not installed: {error}") from None
    return function
