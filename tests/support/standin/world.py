"""The simulated world. Each public method of `World` above `step` is one of CARLA's remote functions."""

import math
import struct
import time
from collections import Counter
from dataclasses import dataclass

import msgpack
import numpy as np

from .physics import GROUND, Body, opendrive

DEFAULT_SETTINGS = [False, False, [False], True, 0.01, 10, 0.0, True, 3000.0, 2000.0, True]
BOX = [[0.0, 0.0, 0.7], [1.85, 0.9, 0.77], [0.0, 0.0, 0.0]]
WEATHER = [80.0, 30.0, 0.0, 0.0, 0.0, 15.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
WORLD_STREAM, VOID = 1, object()


class Refusal(Exception):
    pass


@dataclass
class Actor:
    id: int
    description: list
    parent: int
    body: Body | None
    mount: list

    @property
    def attributes(self):
        return {name: value for name, _, value in self.description[2]}


class World:
    def __init__(self, options, stream_port, send):
        """`send(stream, message, delay)` publishes."""
        self.options, self._port, self._send = options, stream_port, send
        self.map, self.settings = options.get("map", "Town10HD"), options.get("settings", list(DEFAULT_SETTINGS))
        self.episode, self.frame, self.seconds, self.flags = 1, 1, 0.0, 0
        self.actors, self._next, self.counts, self.mounts = {}, 10, Counter(), []
        self._rendering = None  # the stream, pixels and due time of an image that has no frame number yet
        self.weather, self.controls, self.frictions, self.lens = list(WEATHER), [], [], {}
        for role, x in options.get("cars", {}).items():
            car = self.spawn_actor([1, "vehicle.audi.a2", [["role_name", 4, role]]], [[x, 149.87, 2.0], [0, 180, 0]])
            self.spawn_actor_with_parent([2, "sensor.other.collision", []], [[0, 0, 0], [0, 0, 0]], car[0])

    def standin_state(self):
        roles = [actor.attributes.get("role_name", "") for actor in self.actors.values()]
        return {
            "roles": roles,
            "settings": self.settings,
            "counts": self.counts,
            "map": self.map,
            "mounts": self.mounts,
            "weather": self.weather,
            "controls": self.controls[-400:],
            "frictions": self.frictions,
            "lens": self.lens,
        }

    def version(self):
        return self.options.get("version", "0.9.16")

    def get_sensor_token(self, stream):
        return [struct.pack("<IHBB16x", stream, self._port, 1, 0)]

    def get_episode_info(self):
        return [self.episode, self.get_sensor_token(WORLD_STREAM)]

    def get_episode_settings(self):
        return self.settings

    def set_episode_settings(self, settings):
        self.settings = settings
        return self.frame

    def get_weather_parameters(self):
        return self.weather

    def set_weather_parameters(self, weather):
        self.weather = weather
        return VOID

    def apply_physics_control(self, actor, physics):
        self.actors[actor].body.friction = physics[15][0][0]
        self.frictions.append([wheel[0] for wheel in physics[15]])
        return VOID

    def tick_cue(self):
        return self.frame + 1

    def get_required_files(self, _):
        return []

    def query_lights_state(self, _):
        return []

    def get_available_maps(self):
        return [f"/Game/Carla/Maps/{name}" for name in self.options.get("maps", ["Town10HD", "Town06"])]

    def load_new_episode(self, name, reset, _):
        self.map, self.episode, self.actors = name or self.map, self.episode + 1, {}
        self.settings = list(DEFAULT_SETTINGS) if reset else self.settings
        return VOID

    def get_map_info(self):
        return [f"Carla/Maps/{self.map}", []]

    def get_map_data(self):
        return opendrive()

    def get_actor_definitions(self):
        whole, real, text = (1, 2, 3) if self.version() == "0.9.15" else (2, 3, 4)
        role = ["role_name", text, "", [], True, False]
        lens = [
            [name, kind, "90", [], True, False]
            for name, kind in (("image_size_x", whole), ("image_size_y", whole), ("fov", real))
        ]
        return [
            [1, "vehicle.audi.a2", "vehicle,audi,a2", [role]],
            [2, "sensor.other.collision", "sensor,other,collision", []],
            [3, "sensor.camera.rgb", "sensor,camera,rgb", [role, *lens]],
        ]

    def spawn_actor(self, description, transform):
        x, y, z = transform[0]
        blocked = any(a.body and math.dist((x, y), (a.body.x, a.body.y)) < 4 for a in self.actors.values())
        kerb_y, kerb_height = self.options.get("kerb", (math.inf, 0))
        blocked |= y > kerb_y and z < GROUND + kerb_height
        if blocked or z < GROUND or (z < GROUND + 0.05 and self.counts["tick_cue"]):
            raise Refusal("Spawn failed because of collision at spawn position")
        return self._add(description, 0, Body(transform, self.options.get("steer_gain", 1.0)), transform)

    def spawn_actor_with_parent(self, description, transform, parent, *_):
        if "camera" in description[1]:
            self.mounts, self.lens = transform, {name: value for name, _, value in description[2]}
        return self._add(description, parent, None, transform)

    def _add(self, description, parent, body, transform):
        self._next += 1
        self.actors[self._next] = Actor(self._next, description, parent, body, transform)
        return self._record(self.actors[self._next])

    def _record(self, actor):
        token = b"" if actor.body else self.get_sensor_token(actor.id)[0]
        return [actor.id, actor.parent, actor.description, BOX, b"\x0e" if actor.body else b"", token]

    def get_actors_by_id(self, ids):
        return [self._record(self.actors[i]) for i in ids if i in self.actors]

    def get_physics_control(self, actor):
        return self.actors[actor].body.physics_control()

    def apply_batch(self, commands, _):
        results = []
        for ((kind, (actor, *rest)),) in commands:
            results.append([[1, actor]] if actor in self.actors else [[0, ["actor not found"]]])
            if kind == 1:
                self.actors.pop(actor, None)
            elif kind == 2 and actor in self.actors:
                ignored = self.options.get("ignored_controls", [])  # by their places in a control
                self.actors[actor].body.control = [0 if at in ignored else each for at, each in enumerate(rest[0])]
                self.controls.append(rest[0])
            elif kind == 6 and actor in self.actors:
                body = self.actors[actor].body
                (body.x, body.y, body.z), (_, body.yaw, _) = rest[0]
            elif kind == 8 and actor in self.actors:
                self.actors[actor].body.v = math.hypot(*rest[0][:2])
        return results

    def step(self):
        dt = self.settings[2][1] if self.settings[2][0] else 0.01
        self.frame, self.seconds = self.frame + 1, self.seconds + dt
        self.send_rendered(by=math.inf)  # the game runs at most one frame ahead of the renderer
        state = struct.pack("<Qdf3iI", self.episode, time.time(), dt, 0, 0, 0, self.flags)
        self.flags = 0
        for actor in self.actors.values():
            motion, gear = [0.0] * 12, 0
            if body := actor.body:
                is_dormant = self.options.get("large_map") and "hero" not in actor.attributes["role_name"]
                if not is_dormant:
                    body.advance(dt)
                motion = [body.x, body.y, body.z, 0, body.yaw, 0, *body.velocity(), 0, 0, math.degrees(body.yaw_rate)]
                gear = body.gear
            state += struct.pack("<IB12f27xi35x", actor.id, 1, *motion, gear)
        self._publish(WORLD_STREAM, 16 if self.version() == "0.9.15" else 17, state)
        for sensor in self.actors.values():
            if car := self.actors.get(sensor.parent):
                (self._camera if "camera" in sensor.description[1] else self._collision)(sensor, car)

    def _publish(self, stream, kind, payload, delay=0.0):
        self._send(stream, struct.pack("<QQd24x", kind, self.frame, self.seconds) + payload, delay)

    def _collision(self, sensor, car):
        others = [other.body for other in self.actors.values() if other.body and other is not car]
        car.body.is_stuck = any(math.dist((car.body.x, car.body.y), (body.x, body.y)) < 3.7 for body in others)
        touching = ["static.road"] if self.options.get("scrapes") else []
        if car.body.is_stuck:
            touching.append("vehicle.audi.a2")
        if car.body.x < self.options.get("wall", -math.inf):
            self.counts["collisions"] += 1
            touching.append("static.guardrail")
        for name in [] if self.options.get("silent_sensor") else touching:
            event = [self._record(car), [0, 0, [0, name, []], BOX, b"\x1c", b""], [1.0, 0.0, 0.0]]
            self._publish(sensor.id, 0, msgpack.packb(event), self.options.get("collision_delay", 0.0))

    def _camera(self, sensor, car):
        """Red is stripes that slide with the car, green its speed in steps of 0.05 m/s, and blue is 200."""
        self.counts["images_without_rendering"] += self.settings[1]
        width, height = (int(sensor.attributes[f"image_size_{axis}"]) for axis in "xy")
        pixels = np.full((height, width, 4), 200, np.uint8)
        pixels[..., 1] = min(255, round(20 * car.body.v))
        pixels[..., 2] = 120 + 100 * np.sin(np.linspace(0, 6, width) + car.body.y)
        self.counts["images"] += 1
        is_connected = self.counts["images"] > self.options.get("images_before_connecting", 0)
        if not is_connected or self.counts["tick_cue"] == self.options.get("drop_image_at"):
            return
        payload = struct.pack("<IIf", width, height, 90.0) + pixels.tobytes()
        if times := self.options.get("render_times"):  # s for each image; the last holds for all the rest
            self._rendering = sensor.id, payload, time.monotonic() + times[min(self.counts["images"], len(times)) - 1]
        else:
            self._publish(sensor.id, 13, payload, self.options.get("image_delay", 0.0))

    def send_rendered(self, by):
        """Like CARLA 0.9.15, number an image with the frame in which it is sent, not the one that it shows."""
        if self._rendering and self._rendering[2] <= by:
            self._publish(self._rendering[0], 13, self._rendering[1])
            self._rendering = None
