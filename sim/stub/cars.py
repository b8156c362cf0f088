"""The stub's cars, as the episode loop steps them."""

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..loop.controller import MAX_STEER
from ..loop.vehicles import State
from ..scene.car import REAR_AXLE
from ..scene.scenario import Scenario
from ..traces import NEVER
from .bodies import DynamicBody, KinematicBody
from .camera import Dashcam
from .speed import advance_speed


class StubVehicles:
    """Many cars at once, with nothing to hit."""

    batch_limit = 1000

    def rear_axle(self, scenario: Scenario) -> float:
        return scenario.car.rear_axle if scenario.car else REAR_AXLE

    def reset(self, scenario: Scenario, poses: Floats, lighting: Ints, camera: tuple[int, int] | None) -> State:
        self._scenario = scenario
        car = scenario.car
        self._body = DynamicBody(poses.copy(), car, scenario.tire_friction) if car else KinematicBody(poses.copy())
        self._v, self._d, self._travelled = np.zeros((3, len(poses)))
        self._collision = np.full(len(poses), NEVER)
        self._camera = Dashcam(scenario.course, camera, lighting) if camera else None
        return self._state()

    def step(self, steer: Floats, moving: Bools) -> State:
        scenario = self._scenario
        v_before = self._v.copy()
        advance_speed(self._v, self._d, moving, float(scenario.speed_kmh), scenario.dt, self._travelled)
        if isinstance(self._body, KinematicBody):
            self._body.advance(steer, self._travelled)
        elif car := scenario.car:
            controls = steer / MAX_STEER if scenario.steering == "uncorrected" else car.control_for(steer, v_before)
            self._body.advance(controls, self._travelled, np.where(moving, scenario.dt, 0.0))
        return self._state()

    def adopt(self, rows: Ints, fresh: "StubVehicles") -> None:
        """Restart the cars in `rows` with the state of `fresh`. Neither may have a camera."""
        self._v[rows] = fresh._v
        self._d[rows] = fresh._d
        for name, values in vars(self._body).items():
            if isinstance(values, np.ndarray):
                values[rows] = getattr(fresh._body, name)

    def finish(self) -> Ints:
        return self._collision

    def _state(self) -> State:
        poses = self._body.poses
        images = self._camera.capture(poses) if self._camera else None
        return State(poses, self._v, self._d, self._collision, images)
