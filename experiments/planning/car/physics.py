"""Loads the stub's car from `sim.car`, which is a name or a file of CARLA physics values."""

import json
from pathlib import Path

from stlrisk.risk.errors import suggestion
from stlrisk.sim import SimError
from stlrisk.sim.scene.car import CARS, Car, car_from_physics

from ...errors import InputError
from ...settings.yaml_files import read_yaml
from ...user_files import read_text

KINEMATIC = "kinematic"


def load_car(name: str) -> Car | None:
    """Load a car by name or path. Returns None for the paper's kinematic model."""
    if name == KINEMATIC or name in CARS:
        return CARS.get(name)
    path = Path(name).expanduser()
    if not path.is_file():
        raise InputError(f"sim.car={name} is neither a car nor a file. {suggestion(name, [*CARS, KINEMATIC])}")
    try:
        values = read_yaml(path) if path.suffix.lower() in (".yaml", ".yml") else json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not JSON ({error}); give a car.json, as a CARLA run saves") from None
    try:
        return car_from_physics(values)
    except SimError as error:
        raise InputError(f"{path}: {error}") from None
