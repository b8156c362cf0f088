"""The stub's cars, as the episode loop steps them."""

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..loop.controller import MAX_STEER
from ..loop.pedals import PedalControl
from ..loop.vehicles import Controls, State
from ..scene.car import REAR_AXLE, braking_of
from ..scene.scenario import Scenario
from ..scene.speed import advance_pushed, advance_speed, controllers_throttle, cruising_d, push_of
from ..traces import NEVER
from .bodies import DynamicBody, KinematicBody
from .camera import Dashcam


class StubVehicles:
    """Many cars at once, with nothing to hit."""

    batch_limit = 1000

    def rear_axle(self, scenario: Scenario) -> float:
        return scenario.car.rear_axle if scenario.car else REAR_AXLE

    def reset(
        self, scenario: Scenario, poses: Floats, v: Floats, lighting: Ints, camera: tuple[int, int] | None
    ) -> State:
        self._scenario = scenario
        car = scenario.car
        self._body = DynamicBody(poses.copy(), car, scenario.tire_friction) if car else KinematicBody(poses.copy())
        self._v = v.copy()
        self._d = cruising_d(v)
        self._travelled = np.zeros(len(poses))
        self._pedals = np.zeros((2, len(poses)))
        self._collision = np.full(len(poses), NEVER)
        self._camera = Dashcam(scenario.course, camera, lighting, scenario.mount) if camera else None
        return self._state()

    def pedal_control(self, scenario: Scenario) -> PedalControl:
        return PedalControl(braking_of(scenario.car), scenario.dt)

    def step(self, controls: Controls, moving: Bools) -> State:
        scenario = self._scenario
        steer = controls.steer
        if car := scenario.car:  # at the speed with which the step begins
            steer = steer / MAX_STEER if controls.is_uncorrected else car.control_for(steer, self._v)
        self._advance_speed(controls.pedals, moving)
        if isinstance(self._body, KinematicBody):
            self._body.advance(steer, self._travelled)
        else:
            self._body.advance(steer, self._travelled, moving * np.float64(scenario.dt))
        return self._state()

    def _advance_speed(self, pedals: Floats | None, moving: Bools) -> None:
        scenario = self._scenario
        timing = float(scenario.speed_kmh), scenario.clock_rate, scenario.dt
        if pedals is None:
            advance_speed(self._v, self._d, moving, *timing, self._travelled)
            return
        push = push_of(pedals, braking_of(scenario.car))
        if isinstance(self._body, DynamicBody):
            push = self._body.transmit(push, self._v)
        advance_pushed(self._v, self._d, moving, push, *timing, self._travelled)

    def adopt(self, rows: Ints, fresh: "StubVehicles") -> None:
        """Restart the cars in `rows` with the state of `fresh`. Neither may have a camera."""
        self._v[rows] = fresh._v
        self._d[rows] = fresh._d
        self._pedals[:, rows] = fresh._pedals
        for name, values in vars(self._body).items():
            if isinstance(values, np.ndarray):
                values[rows] = getattr(fresh._body, name)

    def finish(self) -> Ints:
        return self._collision

    def _state(self) -> State:
        poses = self._body.poses
        images = self._camera.capture(poses) if self._camera else None
        controllers_throttle(self._v, self._d, float(self._scenario.speed_kmh), self._pedals[0])
        return State(poses, self._v, self._d, self._collision, images, self._pedals)
