"""What the client raises. Each reaches the parent as its name and its message."""


class Refused(Exception):
    """The user must change something."""


class Failure(Exception):
    """The simulator failed."""


class Blocked(Exception):
    """A car cannot stand at the pose that was asked for."""
