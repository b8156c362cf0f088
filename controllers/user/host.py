"""The program that a controller's own process runs. It imports little before it has made sure of its own end."""

import gc
import os
import signal
import sys
import traceback


def _end_with_the_driver(lifeline: int) -> None:
    """Leave a small process to kill this one, and any that it starts, once the driver's end of the pipe closes.

    A thread could not: a controller that hangs in compiled code would keep it from running.
    """
    if os.fork():
        os.close(lifeline)
        return
    os.closerange(0, lifeline)
    os.read(lifeline, 1)
    os.killpg(0, signal.SIGKILL)


def main(shared_file: str, lifeline: str = "") -> None:
    if lifeline:
        _end_with_the_driver(int(lifeline))
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

    from stlrisk.sim.controller import describe
    from stlrisk.sim.errors import ControllerError, SimError
    from stlrisk.sim.process import Parent

    from .hosted import Hosted
    from .shared import Pulse, leave_in

    parent = Parent()
    shared = open(shared_file, "r+b")  # noqa: SIM115 (open for the life of the process)
    hosted = Hosted(Pulse(shared.fileno()))
    if lifeline:
        os.unlink(shared_file)  # so that a kill leaves nothing behind
    for name, arguments in parent.calls():
        try:
            reply = getattr(hosted, name)(*arguments)
        except (Exception, SystemExit) as error:
            if os.environ.get("STLRISK_DEBUG"):
                traceback.print_exc()
            reply = error if isinstance(error, SimError) else ControllerError(describe(error))
        sys.stdout.flush()
        parent.reply(leave_in(shared, reply) if name.startswith("drive") else reply)
    gc.freeze()  # a last collection would only delay the exit


if __name__ == "__main__":
    main(*sys.argv[1:])
