"""One car for one episode on CARLA. Runs in the client process."""

import math
import queue
import time
from typing import Any

import carla
import numpy as np

from .. import mount
from ..arrays import Pixels
from ..errors import SimError, SimulatorFailure
from ..vehicles import NEVER, State
from .driving import Geometry, SpeedPid
from .world import World

_DROP = 0.3  # m above the road, since a spawn at road height can collide with it
_RENDERED_WIDTH = 128  # smaller images are rendered this large and averaged down, against aliasing


def _place(world: World, x: float, y: float, heading: float, dt: float) -> Any:
    """Spawn the vehicle with its origin at (x, y), and let it come to rest on its brakes."""
    lane = world.map.get_waypoint(carla.Location(x, y, 0.0))
    height = _DROP + (lane.transform.location.z if lane else 0.0)
    pose = carla.Transform(carla.Location(x, y, height), carla.Rotation(yaw=math.degrees(heading)))
    vehicle = world.spawn(world.blueprint(world.settings.blueprint), pose)
    still = 0
    for _ in range(math.ceil(5 / dt)):
        still = still + 1 if _own(_control(world, vehicle, brake=1.0), vehicle).get_velocity().length() < 0.02 else 0
        if still >= max(3, 0.15 / dt):
            return vehicle
    raise SimulatorFailure(f"the car did not come to rest at ({x:.1f}, {y:.1f}); is the course on a road of this map?")


def _control(world: World, vehicle: Any, **controls: Any) -> Any:
    """Apply controls and tick. Only the batched route reports errors and is sure to land before the tick."""
    command = carla.command.ApplyVehicleControl(vehicle.id, carla.VehicleControl(**controls))
    (response,) = world.client.apply_batch_sync([command])
    if response.error:
        raise SimulatorFailure(f"the control was rejected: {response.error}")
    return world.tick()


def _own(snapshot: Any, vehicle: Any) -> Any:
    found = snapshot.find(vehicle.id)
    if found is None:
        raise SimulatorFailure("the car vanished from the server")
    return found


def measure(world: World, x: float, y: float, heading: float, dt: float) -> Geometry:
    """Read the geometry from a vehicle spawned for the purpose."""
    vehicle = _place(world, x, y, heading, dt)
    pose = _own(world.tick(), vehicle).get_transform()
    physics = vehicle.get_physics_control()
    world.remove_actors()
    # Wheel positions are in the world's frame, in centimetres.
    origin = complex(pose.location.x, pose.location.y)
    turn = np.exp(-1j * math.radians(pose.rotation.yaw))
    wheels = [complex((complex(w.position.x, w.position.y) / 100 - origin) * turn) for w in physics.wheels]
    if len(wheels) == 4:
        front = (wheels[0] + wheels[1]).real / 2
        rear = (wheels[2] + wheels[3]).real / 2
        curve = tuple((float(point.x), float(point.y)) for point in physics.steering_curve)
        geometry = Geometry(front - rear, abs(wheels[0] - wheels[1]), -rear, physics.wheels[0].max_steer_angle, curve)
        if 1 < geometry.wheelbase < 10 and geometry.track > 0.5 and abs(rear) < 10 and geometry.max_steer_degrees > 0:
            return geometry
    raise SimError(f"{world.settings.blueprint} does not report the four wheels of a car; choose another sim.blueprint")


class Car:
    def __init__(
        self, world: World, geometry: Geometry, pose: list[float], dt: float, camera: tuple[int, int] | None
    ) -> None:
        """Spawn with the rear axle at `pose`, and get ready to drive."""
        self._world = world
        self._geometry = geometry
        self._size = camera
        self._dt = dt
        self._speed = SpeedPid(dt)
        self._v = 0.0
        self._collisions: list[int] = []
        self._images: queue.SimpleQueue[tuple[int, bytes]] = queue.SimpleQueue()
        self._sensors: list[Any] = []
        x, y, heading = pose
        world.configure(dt, rendering=camera is not None)
        ahead = geometry.rear_axle
        self._vehicle = _place(world, x + ahead * math.cos(heading), y + ahead * math.sin(heading), heading, dt)
        self._listen("sensor.other.collision", carla.Transform(), lambda event: self._collisions.append(event.frame))
        if camera:
            self._scale = math.ceil(_RENDERED_WIDTH / camera[1])
            self._listen(
                "sensor.camera.rgb",
                carla.Transform(carla.Location(mount.FORWARD - ahead, 0, mount.HEIGHT), carla.Rotation(mount.PITCH)),
                lambda image: self._images.put((image.frame, bytes(image.raw_data))),  # later frames reuse raw_data
                image_size_x=camera[1] * self._scale,
                image_size_y=camera[0] * self._scale,
                fov=mount.FIELD_OF_VIEW,
            )
        # Without one tick in first gear, a new car ignores the throttle for two seconds.
        _control(world, self._vehicle, brake=1.0, manual_gear_shift=True, gear=1)
        for _ in range(3):  # the sensors' streams connect meanwhile
            snapshot = _control(world, self._vehicle, brake=1.0)
        self._first_frame = self._frame = snapshot.frame
        self.state = self._read(snapshot)

    def _listen(self, name: str, transform: Any, callback: Any, **attributes: object) -> None:
        sensor = self._world.spawn(self._world.blueprint(name, **attributes), transform, self._vehicle)
        self._sensors.append(sensor)
        sensor.listen(callback)

    def step(self, angle: float) -> State:
        throttle, brake = self._speed.pedals()
        steer = self._geometry.normalised_steer(angle, self._v)
        self._frame += 1
        snapshot = _control(self._world, self._vehicle, throttle=throttle, brake=brake, steer=steer)
        if snapshot.frame != self._frame or not math.isclose(snapshot.timestamp.delta_seconds, self._dt, rel_tol=1e-3):
            raise SimulatorFailure("the server skipped a frame or changed its time step; is another client using it?")
        return self._read(snapshot)

    def finish(self) -> int:
        """Give late collision events time to arrive, remove the car, and return the sample of its first collision."""
        for _ in range(3):
            _control(self._world, self._vehicle, brake=1.0)
        time.sleep(self._world.settings.collision_wait)
        self.stop_sensors()
        self._world.remove_actors()
        return self._first_collision()

    def last_word(self) -> int | None:
        """After a failure, the sample of any collision that has been reported, or is still on its way."""
        time.sleep(self._world.settings.collision_wait)
        sample = self._first_collision()
        return None if sample == NEVER else sample

    def stop_sensors(self) -> None:
        while self._sensors:
            self._sensors.pop().stop()

    def _first_collision(self) -> int:
        frames = [frame for frame in self._collisions[:] if self._first_frame <= frame <= self._frame]
        return min(frames) - int(self._first_frame) if frames else NEVER

    def _read(self, snapshot: Any) -> State:
        actor = _own(snapshot, self._vehicle)
        pose = actor.get_transform()
        velocity = actor.get_velocity()
        heading = math.radians(pose.rotation.yaw)
        back = self._geometry.rear_axle
        cos, sin = math.cos(heading), math.sin(heading)
        self._v = velocity.x * cos + velocity.y * sin
        self._speed.observe(self._v)
        poses = np.array([[pose.location.x - back * cos, pose.location.y - back * sin, heading]])
        image = self._image(*self._size) if self._size else None
        return State(poses, np.array([self._v]), np.array([self._speed.d]), np.array([self._first_collision()]), image)

    def _image(self, height: int, width: int) -> Pixels:
        frame = -1
        data = b""
        try:
            while frame < self._frame:
                frame, data = self._images.get(timeout=self._world.settings.timeout)
        except queue.Empty:
            raise SimulatorFailure("no camera image arrived; was the server started with -nullrhi?") from None
        if frame != self._frame or len(data) != height * width * 4 * self._scale**2:
            raise SimulatorFailure(f"the camera image of frame {self._frame} is missing or the wrong size")
        bgra = np.frombuffer(data, np.uint8).reshape(1, height, self._scale, width, self._scale, 4)
        total = bgra.sum(axis=2, dtype=np.uint32).sum(axis=3)
        image: Pixels = np.rint(total[..., 2::-1] / self._scale**2).astype(np.uint8)
        return image
