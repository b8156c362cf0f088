"""Drives one car on the server for one episode, and reads its sensors."""

from __future__ import annotations

import math
import queue
import time
from typing import Any

import carla

from .errors import Blocked, Failure
from .placing import place
from .world import World, state_of

_EXPOSURE = 2.0  # s for the camera's exposure to settle
_SPIN_UP = 1.0  # s for the wheels and the engine to catch up with a start speed
_CRUISING_THROTTLE = 0.3
_FIRST_IMAGE_WAIT = 0.5  # s before ticking again for a camera that has sent nothing yet
_NO_IMAGE = "no camera image arrived; was the server started with -nullrhi?"
_GROUND = ("static.road", "static.roadline", "static.ground")


class DrivenCar:
    def __init__(
        self, world: World, pose: list[float], dt: float, friction: float | None, camera: dict[str, Any] | None
    ) -> None:
        """Spawn with the origin at `pose`. `camera` has a `location`, a `pitch` and the blueprint's `attributes`."""
        self._world = world
        self._dt = dt
        self._has_camera = camera is not None
        self._collisions: list[tuple[int, str]] = []  # the frame, and what was hit
        self._images: queue.SimpleQueue[tuple[int, bytes]] = queue.SimpleQueue()
        self._sensors: list[Any] = []
        gear = world.settings["gear"]
        self._gearbox = {"manual_gear_shift": True, "gear": gear} if gear else {}
        world.configure(dt, rendering=self._has_camera)
        self._vehicle = place(world, pose, dt, friction)
        self._listen("sensor.other.collision", carla.Transform(), self._keep_collision)
        if camera:
            mount = carla.Transform(carla.Location(*camera["location"]), carla.Rotation(camera["pitch"]))
            self._listen("sensor.camera.rgb", mount, self._keep_image, **camera["attributes"])
        # Without one tick in a gear, a new car ignores the throttle for two seconds.
        world.control(self._vehicle, brake=1.0, manual_gear_shift=True, gear=gear or 1)
        if camera:
            self._await_first_image()
        for _ in range(max(3, round(_EXPOSURE / dt)) if camera else 3):  # the collision sensor connects meanwhile
            snapshot = world.control(self._vehicle, brake=1.0, **self._gearbox)
            self._first_frame = self._frame = int(snapshot.frame)
            self.state = self._read(snapshot)

    def get_rolling(self, speed: float) -> None:
        """Start the episode at `speed` m/s, from where the car stands.

        Setting a velocity turns neither the wheels nor the engine, so the car would slow at once. It therefore drives
        the last step before its start again and again, until they have caught up. An automatic gearbox would not,
        since PhysX by default shifts by one gear in 2 s, so the gear is held until the episode starts.
        """
        gearbox = self._gearbox
        if not gearbox and self._world.settings["start_gear"]:
            gearbox = {"manual_gear_shift": True, "gear": self.gear_for(speed)}
        pose = state_of(self._world.world.get_snapshot(), self._vehicle).get_transform()
        yaw = math.radians(pose.rotation.yaw)
        velocity = carla.Vector3D(speed * math.cos(yaw), speed * math.sin(yaw), 0.0)
        at = pose.location
        behind = carla.Location(at.x - velocity.x * self._dt, at.y - velocity.y * self._dt, at.z)
        put_back = [
            carla.command.ApplyTransform(self._vehicle.id, carla.Transform(behind, pose.rotation)),
            carla.command.ApplyTargetVelocity(self._vehicle.id, velocity),
        ]
        for _ in range(math.ceil(_SPIN_UP / self._dt)):
            snapshot = self._world.control(self._vehicle, *put_back, throttle=_CRUISING_THROTTLE, **gearbox)
            self._first_frame = self._frame = int(snapshot.frame)
            self.state = self._read(snapshot)

    def gear_for(self, speed: float) -> int:
        """Find the gear for `speed` m/s: the one that is held, or else the lowest that the gearbox would not leave."""
        if self._gearbox:
            return int(self._gearbox["gear"])
        physics = self._vehicle.get_physics_control()
        radius = sum(wheel.radius for wheel in physics.wheels) / len(physics.wheels) / 100  # from centimetres
        shaft_rpm = speed / radius * physics.final_ratio * 30 / math.pi
        for number, gear in enumerate(physics.forward_gears, start=1):
            if shaft_rpm * gear.ratio <= gear.up_ratio * physics.max_rpm:
                return number
        return len(physics.forward_gears)

    def gear(self) -> int:
        """Read the gear that the server says the car is in."""
        return int(self._vehicle.get_control().gear)

    def _await_first_image(self) -> None:
        """Tick until the camera delivers, and leave no image under way.

        CARLA 0.9.15 numbers an image when it is sent, so a tick before then gives it the next frame's number
        (https://github.com/carla-simulator/carla/pull/8935). From here on, every tick waits for its image.
        """
        started = time.monotonic()
        extra_ticks = 0
        while not self._next_image(_FIRST_IMAGE_WAIT):
            if time.monotonic() - started > self._world.settings["timeout"]:
                raise Failure(_NO_IMAGE)
            self._world.tick()
            extra_ticks += 1
        # The camera was either not yet connected or slow. If it was slow, more images follow.
        patience = 2 * (time.monotonic() - started)
        while extra_ticks and self._next_image(patience):
            extra_ticks -= 1

    def _next_image(self, wait: float) -> tuple[int, bytes] | None:
        """Take the next image's frame and pixels, or None if none comes within `wait` seconds."""
        try:
            return self._images.get(timeout=wait)
        except queue.Empty:
            return None

    def _listen(self, name: str, transform: Any, callback: Any, **attributes: object) -> None:
        sensor = self._world.spawn(self._world.blueprint(name, **attributes), transform, self._vehicle)
        self._sensors.append(sensor)
        sensor.listen(callback)

    def _keep_image(self, image: Any) -> None:
        self._images.put((image.frame, bytes(image.raw_data)))  # later frames reuse raw_data

    def _keep_collision(self, event: Any) -> None:
        """Record a collision, unless it is with the road, or with terrain that pushes from below."""
        other = str(event.other_actor.type_id)
        push = event.normal_impulse
        is_from_below = abs(push.z) > math.hypot(push.x, push.y)
        if other.lower() not in _GROUND and not (other.lower() == "static.terrain" and is_from_below):
            self._collisions.append((event.frame, other))

    def step(self, throttle: float, steer: float, brake: float) -> dict[str, Any]:
        self._frame += 1
        snapshot = self._world.control(self._vehicle, throttle=throttle, steer=steer, brake=brake, **self._gearbox)
        if snapshot.frame != self._frame or not math.isclose(snapshot.timestamp.delta_seconds, self._dt, rel_tol=1e-3):
            raise Failure("the server skipped a frame or changed its time step; is another client using it?")
        return self._read(snapshot)

    def finish(self) -> tuple[int, str] | None:
        """Remove the car, and return its first collision, even one that is reported late."""
        for _ in range(3):
            self._world.control(self._vehicle, **self._gearbox)
        collision = self.await_collision()
        self.stop_sensors()
        self._world.remove_actors()
        return collision

    def await_collision(self) -> tuple[int, str] | None:
        """Give late collision events time to arrive, and return the first collision."""
        time.sleep(self._world.settings["collision_wait"])
        return self._first_collision()

    def stop_sensors(self) -> None:
        while self._sensors:
            self._sensors.pop().stop()

    def bump(self, pose: list[float], seconds: float) -> str:
        """Roll into a second car of ours at `pose`: "reported", "silent", or "untested" if they did not touch."""
        try:
            other = place(self._world, pose, self._dt)
        except Blocked:
            return "untested"
        self._frame = int(self._world.tick().frame)
        has_touched = False
        fastest = 0.0
        for _ in range(math.ceil(seconds / self._dt)):
            self.step(0.6, 0.0, 0.0)
            snapshot = self._world.world.get_snapshot()
            ours, theirs = state_of(snapshot, self._vehicle), state_of(snapshot, other)
            speed = ours.get_velocity().length()
            fastest = max(fastest, speed)
            is_near = ours.get_transform().location.distance_2d(theirs.get_transform().location) < 6
            has_touched = is_near and (theirs.get_velocity().length() > 0.2 or speed < fastest - 0.5)
            if has_touched or self._first_collision():
                break
        if self.finish():
            return "reported"
        return "silent" if has_touched else "untested"

    def _first_collision(self) -> tuple[int, str] | None:
        """Return the sample of the episode's first collision and what was hit, if there was one."""
        within = [(frame, what) for frame, what in self._collisions[:] if self._first_frame <= frame <= self._frame]
        return min(((frame - self._first_frame, what) for frame, what in within), default=None)

    def _read(self, snapshot: Any) -> dict[str, Any]:
        actor = state_of(snapshot, self._vehicle)
        pose = actor.get_transform()
        velocity = actor.get_velocity()
        return {
            "origin": (pose.location.x, pose.location.y),
            "heading": math.radians(pose.rotation.yaw),
            "velocity": (velocity.x, velocity.y),
            "image": self._image() if self._has_camera else None,
            "collision": self._first_collision(),
        }

    def _image(self) -> bytes:
        """Wait for the current frame's image. Any other frame's means that images and steps are out of line."""
        image = self._next_image(self._world.settings["timeout"])
        if image is None:
            raise Failure(_NO_IMAGE)
        frame, pixels = image
        if frame != self._frame:
            raise Failure(f"the camera sent the image of frame {frame} in place of frame {self._frame}")
        return pixels
