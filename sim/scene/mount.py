"""Where the dashboard camera sits, on both simulators."""

from dataclasses import dataclass

from ..errors import require

_LIMITS = {
    "forward": (-10, 10, "m"),
    "right": (-3, 3, "m"),
    "height": (0.1, 20, "m"),
    "pitch": (-90, 45, "degrees"),
    "field_of_view": (10, 150, "degrees"),
}


@dataclass(frozen=True)
class Mount:
    forward: float = 2.3  # m ahead of the rear axle
    right: float = 0.0  # m
    height: float = 1.6  # m above the road
    pitch: float = -20.0  # degrees; down is negative
    field_of_view: float = 100.0  # degrees, horizontal

    def __post_init__(self) -> None:
        for name, (low, high, unit) in _LIMITS.items():
            value = getattr(self, name)
            require(low <= value <= high, f"camera_mount.{name}", value, f"between {low} and {high} {unit}")
