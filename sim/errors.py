"""What the sim layer raises."""


class SimError(ValueError):
    """A scenario, course or simulator set-up that cannot be driven. The message names the cause and the fix."""

    controller: str | None = None  # the one that was driving, if the error stopped a job
    missing_module: str | None = None  # one that our own Python lacks, if that stopped a child process


class ControllerError(SimError):
    """A controller that cannot be loaded, raises, or returns something other than a command."""


class SimulatorFailure(SimError):
    """The simulator failed, which is never the controller's fault. The episode must be run again.

    The exception is an episode that had already crashed: running that again would flatter the controller.
    """

    collision: int | None = None  # the sample of a collision that was reported before the failure
    hit = ""  # what with


class Unreachable(SimulatorFailure):
    """A server failed before an episode began, so the episode does not count as lost."""


class BlockedStart(SimError):
    """A car cannot stand where an episode starts."""


def require(condition: bool, name: str, value: object, rule: str) -> None:
    """Refuse an impossible setting by name."""
    if not condition:
        raise SimError(f"{name} must be {rule}, not {list(value) if isinstance(value, tuple) else value}")
