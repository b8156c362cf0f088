"""Puts a vehicle on the road, and reads its physics."""

from __future__ import annotations

import cmath
import math
from typing import Any

import carla

from .errors import Blocked, Failure, Refused
from .world import World, state_of

_DROP_HEIGHTS = (0.3, 1.0, 2.0)  # m above the road: a spawn at road height can collide with it, or with a kerb
_MOST_SLIDE = 0.3  # m that a vehicle may move while it settles
_MOST_TURN = 3.0  # degrees


def place(world: World, start: list[float], dt: float, friction: float | None = None) -> Any:
    """Spawn a vehicle with its origin at `start` (x, y, heading), and let it come to rest on its brakes."""
    x, y, heading = start
    lane = world.map.get_waypoint(carla.Location(x, y, 0.0))
    road = lane.transform.location.z if lane else 0.0
    blueprint = world.blueprint(world.settings["blueprint"])
    others = len(world.actors)
    for drop in _DROP_HEIGHTS:
        pose = carla.Transform(carla.Location(x, y, road + drop), carla.Rotation(yaw=math.degrees(heading)))
        try:
            vehicle = world.spawn(blueprint, pose)
        except RuntimeError as error:
            if "collision" not in str(error):
                raise
            continue
        if friction is not None:
            _set_friction(world, vehicle, friction)
        if _settles(world, vehicle, pose, dt):
            return vehicle
        world.remove_actors(keep=others)
    raise Blocked(f"no car can stand at ({x:.2f}, {y:.2f}), heading {math.degrees(heading):.0f} degrees")


def _settles(world: World, vehicle: Any, wanted: Any, dt: float) -> bool:
    still = 0
    for _ in range(math.ceil(5 / dt)):
        actor = state_of(world.control(vehicle, brake=1.0), vehicle)
        still = still + 1 if actor.get_velocity().length() < 0.02 else 0
        if still >= max(3, 0.15 / dt):
            pose = actor.get_transform()
            turned = abs(math.remainder(pose.rotation.yaw - wanted.rotation.yaw, 360))
            return bool(pose.location.distance_2d(wanted.location) < _MOST_SLIDE and turned < _MOST_TURN)
    return False


def _set_friction(world: World, vehicle: Any, friction: float) -> None:
    physics = vehicle.get_physics_control()
    wheels = physics.wheels
    for wheel in wheels:
        wheel.tire_friction = friction
    physics.wheels = wheels
    vehicle.apply_physics_control(physics)  # it neither waits nor reports an error
    world.tick()
    if not all(
        math.isclose(wheel.tire_friction, friction, rel_tol=1e-4) for wheel in vehicle.get_physics_control().wheels
    ):
        raise Failure("the server did not take the tire friction")


def measure(world: World, start: list[float], dt: float) -> dict[str, Any]:
    """Spawn a vehicle, read its dimensions and physics in the form of a car file, and remove it."""
    vehicle = place(world, start, dt)
    pose = state_of(world.tick(), vehicle).get_transform()
    physics = vehicle.get_physics_control()
    world.remove_actors()
    if len(physics.wheels) != 4:
        raise Refused(
            f"{world.settings['blueprint']} does not have the four wheels of a car; set another sim.blueprint"
        )
    # Wheel positions are in the world's frame, in centimetres.
    origin = complex(pose.location.x, pose.location.y)
    turn = cmath.exp(-1j * math.radians(pose.rotation.yaw))
    wheels = [(complex(wheel.position.x, wheel.position.y) / 100 - origin) * turn for wheel in physics.wheels]
    front = (wheels[0] + wheels[1]).real / 2
    rear = (wheels[2] + wheels[3]).real / 2
    tyre = physics.wheels[0]
    grip = {name: getattr(tyre, name) for name in ("tire_friction", "lat_stiff_value", "lat_stiff_max_load")}
    mean_torque = sum(wheel.max_brake_torque for wheel in physics.wheels) / 4
    return {
        "wheelbase": front - rear,
        "track": abs(wheels[0] - wheels[1]),
        "rear_axle": -rear,
        "mass": physics.mass,
        "center_of_mass": [physics.center_of_mass.x, physics.center_of_mass.y, physics.center_of_mass.z],
        "max_steer_angle": tyre.max_steer_angle,
        "steering_curve": [[point.x, point.y] for point in physics.steering_curve],
        "wheel": {**grip, "max_brake_torque": mean_torque, "radius_cm": tyre.radius},
        "gears": len(physics.forward_gears),
    }
