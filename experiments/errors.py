"""What the commands raise."""

import re

from stlrisk.risk import RiskError
from stlrisk.sim import SimError


class InputError(ValueError):
    """A config, file or folder that cannot be used. The message names the cause and the fix."""


EXPECTED = (InputError, RiskError, SimError, OSError)
"""Errors that are the user's or the machine's to mend, and are shown without a traceback."""


def explain(error: BaseException) -> str:
    if not isinstance(error, OSError):
        return without_secrets(str(error))
    where = f": {error.filename}" if error.filename else ""
    return f"{error.strerror or error}{where}. Mend that and run the same command; what was saved is kept"


_PASSWORD = re.compile(r"(://[^/:\s@]*:)\S+@")
_TOKEN = re.compile(r"(://)[^/:\s@]+@")
_IN_QUERY = re.compile(
    r"((?:[?&;]|%3B)[\w.-]*(?:pass|pwd|secret|token|key|sig)[\w.-]*(?:=|%3D))[^&\s'\"]+", re.IGNORECASE
)


def without_secrets(text: str) -> str:
    """`text` with the password or token of any address in it replaced by stars."""
    return _IN_QUERY.sub(r"\1***", _TOKEN.sub(r"\1***@", _PASSWORD.sub(r"\1***@", text)))
