"""How to reach CARLA, and the checks that need no server."""

import importlib.util
import math
import re
import subprocess
from dataclasses import dataclass
from functools import cache
from typing import Literal

from ..errors import SimError, require


@dataclass(frozen=True)
class CarlaSettings:
    servers: tuple[str, ...] = ("127.0.0.1:2000",)
    map: str | None = "Town06"
    blueprint: str = "vehicle.audi.a2"
    gear: int | Literal["auto"] | None = 3
    start_gear: Literal["by_speed"] | None = "by_speed"
    weather: str | None = "ClearNoon"
    python: str | None = None
    substep: float = 0.01
    max_substeps: int = 10
    timeout: float = 20.0
    load_timeout: float = 180.0
    collision_wait: float = 0.1
    retries: int = 5
    wait: float = 300.0

    def __post_init__(self) -> None:
        addresses = [split_address(server) for server in self.servers]
        distinct = {("127.0.0.1" if host == "localhost" else host, port) for host, port in addresses}
        require(0 < len(addresses) == len(distinct), "sim.servers", self.servers, "one or more different servers")
        require(self.held_gear is None or self.held_gear >= 1, "sim.gear", self.gear, "1 or more, or auto")
        require(0 < self.substep <= 0.01, "sim.substep", self.substep, "above 0 and at most 0.01 s")
        require(1 <= self.max_substeps <= 16, "sim.max_substeps", self.max_substeps, "between 1 and 16")
        for name in ("timeout", "load_timeout"):
            require(0 < getattr(self, name) < math.inf, f"sim.{name}", getattr(self, name), "above 0 and finite")
        for name in ("collision_wait", "retries", "wait"):
            require(getattr(self, name) >= 0, f"sim.{name}", getattr(self, name), "0 or more")

    @property
    def held_gear(self) -> int | None:
        return self.gear if isinstance(self.gear, int) else None

    def check_time_step(self, dt: float) -> None:
        if dt > self.substep * self.max_substeps + 1e-9:
            raise SimError(
                f"scenario.dt = {dt} s is longer than CARLA's {self.max_substeps} substeps of {self.substep} s; "
                f"use scenario.dt={self.substep * self.max_substeps:g} or less, or raise sim.max_substeps"
            )


def split_address(server: str) -> tuple[str, int]:
    match = re.fullmatch(r"([^:\s]+):(\d{1,5})", server)
    if not match or not 0 < int(match[2]) < 65536:
        raise SimError(f"sim.servers needs HOST:PORT, as in sim.servers=[127.0.0.1:2000], not {server!r}")
    return match[1], int(match[2])


@cache
def _require_in(python: str) -> None:
    probe = "import sys; del sys.path[0]; assert sys.version_info >= (3, 8); from carla import Client"
    try:
        has_carla = subprocess.run([python, "-c", probe], capture_output=True).returncode == 0
    except OSError:
        raise SimError(f"sim.python={python} cannot be run; give the path of a Python interpreter") from None
    if not has_carla:
        raise SimError(f"sim.python needs Python 3.8 or newer with carla; run: {python} -m pip install carla==0.9.15")


def require_package(python: str | None = None) -> None:
    """Refuse to go on unless the carla package is installed in `python`, which by default is this interpreter."""
    if python:
        _require_in(python)
        return
    spec = importlib.util.find_spec("carla")
    if spec is None or spec.origin is None:  # a mere folder named carla has no origin
        raise SimError(
            "the carla package is not installed; run: pip install carla==0.9.16 (the stlrisk[carla] extra). "
            "It has wheels for Python 3.10 to 3.12 on x86-64 Linux and Windows; sim.python can name another Python"
        )
