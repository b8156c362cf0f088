"""The object that answers the driver's calls in a controller's own process."""

import gc
import os
import traceback
from contextlib import suppress

from stlrisk.sim.errors import ControllerError, SimError
from stlrisk.sim.loop.controller import describe

from .hosted import Hosted
from .shared import Pulse, leave_in


class Host:
    def __init__(self, shared_file: str) -> None:
        self._shared = open(shared_file, "r+b")  # noqa: SIM115 (open for the life of the process)
        self._hosted = Hosted(Pulse(self._shared.fileno()))
        with suppress(PermissionError):  # Windows cannot delete an open file, so there the driver does it later
            os.unlink(shared_file)  # a kill then leaves nothing behind

    def answer(self, method: str, *arguments: object) -> object:
        """Call a method of `Hosted`. An error is returned, so that it reaches the driver with its class."""
        try:
            reply = getattr(self._hosted, method)(*arguments)
        except (Exception, SystemExit) as error:
            if os.environ.get("STLRISK_DEBUG"):
                traceback.print_exc()
            reply = error if isinstance(error, SimError) else ControllerError(describe(error))
        return leave_in(self._shared, reply) if method.startswith("drive") else reply

    def close(self) -> None:
        gc.freeze()  # a last collection would only delay the exit
