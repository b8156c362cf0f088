"""The errors that commands raise, and their wording for the user, without secrets."""

import re

from stlrisk.risk import RiskError
from stlrisk.sim import SimError


class InputError(ValueError):
    """A config, file or folder that cannot be used. The message names the cause and the fix."""


EXPECTED = (InputError, RiskError, SimError, OSError)
"""Errors that are the user's or the machine's to mend, and are shown without a traceback."""


def explain(error: BaseException) -> str:
    """Word an expected error for the user, with any secret masked."""
    message = str(error)
    if isinstance(error, OSError):
        where = f": {error.filename}" if error.filename else ""
        message = f"{error.strerror or error}{where}. Mend that and run the same command; what was saved is kept"
    return without_secrets(message)


def quoted(message: object, most: int = 800) -> str:
    """Put another program's message on one line. A long one loses its middle, since a remedy tends to come last."""
    text = " ".join(str(message).split())
    if len(text) > most:
        text = f"{text[: most // 2]} [...] {text[-most // 2 :]}"
    return text.removesuffix(".")


_ADDRESS = re.compile(
    r"""
      ://\S+                                        # all that follows a scheme
    | (?<![^\s'"=])[\w.-]+:(?!//)\S+@[\w.-]+:\d+\S*  # user:password@host:port
    | \?[\w.%-]+[=&]\S*                             # a query
    | :\d+/?;\S+                                    # options after a port
    """,
    re.VERBOSE,
)
_PASSWORD = re.compile(r"((?:://|^(?=\w))[^/:@]*:)\S+@")
_TOKEN = re.compile(r"(://)[^/:@]+@")
_SECRET_OPTION = re.compile(
    r"((?:[?&;#]|%3B)[\w.-]*(?:pass|pwd|secret|token|key|sig|auth|credential)[\w.-]*(?:=|%3D))[^&'\"]+", re.IGNORECASE
)


def without_secrets(text: str) -> str:
    """Replace the passwords and tokens of the addresses in `text` by stars. All other text stays as it is."""
    return _ADDRESS.sub(lambda address: _masked(address[0]), text)


def _masked(address: str) -> str:
    address = _PASSWORD.sub(r"\1***@", address)
    address = _TOKEN.sub(r"\1***@", address)
    return _SECRET_OPTION.sub(r"\1***", address)
