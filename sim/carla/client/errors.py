"""The client's errors. The parent process tells them apart by their class names."""


class Refused(Exception):
    """The user must change something."""


class Failure(Exception):
    """The simulator failed."""


class Blocked(Exception):
    """A car cannot stand at the pose that was asked for."""
