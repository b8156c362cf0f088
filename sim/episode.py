"""The one episode loop, shared by every back end."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import Bools, Floats, Ints, Pixels
from .controller import MAX_STEER, STATES, Controller, Observation, as_steering, describe, image_size, start
from .draws import EVALUATION, draw
from .errors import ControllerError, SimulatorFailure, require
from .scenario import Scenario
from .stub.vehicles import StubVehicles
from .vehicles import NEVER, Vehicles

SIGNALS = (*STATES, "u", "x", "y")


@dataclass(frozen=True)
class Traces:
    """N episodes of T samples. A crashed one holds its last state to the end."""

    episodes: Ints  # (N,)
    t: Floats  # (T,)
    signals: dict[str, Floats]  # (N, T) each: true values, and `u`, the command before noise and disturbances
    crashed: Bools  # (N, T): true from the crash on
    images: Pixels | None = None  # (N, frames, height, width, 3), every `Recording.every` samples


@dataclass(frozen=True)
class Recording:
    """Asks for camera images to be kept, for training."""

    size: tuple[int, int]
    every: int


def simulate(
    controller: Controller,
    scenario: Scenario,
    episodes: int | Sequence[int],
    seed: int = 0,
    *,
    vehicles: Vehicles | None = None,
    name: str | None = None,
    stream: int = EVALUATION,
    recording: Recording | None = None,
) -> Traces:
    """Drive a number of episodes, or those with the given numbers, on `vehicles` (the stub by default)."""
    numbers = range(episodes) if isinstance(episodes, int | np.integer) else episodes
    require(len(numbers) > 0, "episodes", episodes, "at least 1")
    require(seed >= 0, "seed", seed, "0 or more")
    vehicles = vehicles or StubVehicles()
    name = name or getattr(controller, "__name__", type(controller).__name__)
    parts = [
        _drive(
            controller, str(name), scenario, numbers[i : i + vehicles.batch_limit], seed, stream, vehicles, recording
        )
        for i in range(0, len(numbers), vehicles.batch_limit)
    ]
    return join(parts)


def join(parts: Sequence[Traces]) -> Traces:
    if len(parts) == 1:
        return parts[0]
    images = [part.images for part in parts if part.images is not None]
    return Traces(
        np.concatenate([part.episodes for part in parts]),
        parts[0].t,
        {name: np.concatenate([part.signals[name] for part in parts]) for name in SIGNALS},
        np.concatenate([part.crashed for part in parts]),
        np.concatenate(images) if images else None,
    )


class _Log:
    """Seven (batch, samples) signals, filled through a small time-major buffer: writing columns is slow."""

    def __init__(self, batch: int, samples: int) -> None:
        self._signals, self._recent = np.zeros((7, batch, samples)), np.empty((7, 32, batch))
        self._written = self._held = 0

    def append(self, *values: Floats) -> None:
        for recent, value in zip(self._recent, values, strict=True):
            recent[self._held] = value
        self._held += 1
        if self._held == self._recent.shape[1]:
            self.flush()

    def flush(self) -> Floats:
        end = self._written + self._held
        self._signals[:, :, self._written : end] = self._recent[:, : self._held].transpose(0, 2, 1)
        self._written, self._held = end, 0
        return self._signals


def _drive(
    controller: Controller,
    name: str,
    scenario: Scenario,
    episodes: Sequence[int],
    seed: int,
    stream: int,
    vehicles: Vehicles,
    recording: Recording | None,
) -> Traces:
    batch, samples, dt, extra = len(episodes), scenario.samples, scenario.dt, scenario.disturbances
    draws = draw(scenario, seed, stream, episodes)
    times = np.round(np.arange(samples) * dt, 9)
    log, commands = _Log(batch, samples), np.zeros((samples, batch))
    crash, progress = np.full(batch, NEVER), np.zeros(batch, np.int64)
    wheels, response = np.zeros(batch), -math.expm1(-dt / extra.steering_lag) if extra.steering_lag else 1.0
    frames = []
    camera = recording.size if recording else image_size(controller)
    state = vehicles.reset(scenario, scenario.course.start_poses(*draws.start), draws.looks, camera)
    for k, t in enumerate(times.tolist()):
        if not (np.isfinite(state.poses).all() and np.isfinite(state.v).all()):
            raise SimulatorFailure(f"the simulator reported a state that is not a number at t = {t:g} s")
        c_e, theta_e, curvature, ahead = scenario.course.errors(state.poses, progress)
        theta_t_dot = curvature * state.v
        log.append(c_e, theta_e, state.v, state.d, theta_t_dot, state.poses[:, 0], state.poses[:, 1])
        commands[k] = commands[k - 1]
        crash = np.minimum(np.minimum(crash, state.collision), np.where(np.abs(c_e) > scenario.off_road, k, NEVER))
        moving = crash == NEVER
        if recording and state.images is not None and k % recording.every == 0:
            frames.append(state.images)
        if not moving.any():
            break

        if draws.sensors is not None:
            c_e, theta_e = c_e + draws.sensors[k, 0], theta_e + draws.sensors[k, 1]
        seen = Observation(c_e, theta_e, state.v.copy(), state.d.copy(), theta_t_dot, ahead, t, dt, state.images)
        try:
            if k == 0:
                policy = start(controller, batch)
            angles = as_steering(policy(seen), batch)
        except (Exception, SystemExit) as error:
            which = f"episode {episodes[0]}" if batch == 1 else f"episodes {episodes[0]} to {episodes[-1]}"
            raise ControllerError(f"controller {name!r} failed in {which} at t = {t:g} s: {describe(error)}") from error
        if (broken := moving & ~np.isfinite(angles)).any():
            row = int(broken.argmax())
            found = "NaN" if np.isnan(angles[row]) else angles[row]
            raise ControllerError(
                f"controller {name!r} returned {found} in episode {episodes[row]} at t = {t:g} s "
                f"(v = {state.v[row]:.3g} m/s); it must return a finite angle in every state"
            )
        np.copyto(commands[k], np.clip(angles, -MAX_STEER, MAX_STEER), where=moving)

        if k + 1 < samples:
            delayed = commands[k - scenario.delay_steps] if k >= scenario.delay_steps else 0.0
            wanted = np.clip(delayed + draws.steering[k] + extra.steering_bias, -MAX_STEER, MAX_STEER)
            wheels = response * wanted + (1 - response) * wheels
            state = vehicles.step(wheels, moving)

    crash = np.minimum(crash, vehicles.finish())
    *states, x, y = log.flush()
    signals = [*states, np.ascontiguousarray(commands.T), x, y]
    for row in np.flatnonzero(crash < samples).tolist():
        for signal in signals:
            signal[row, crash[row] :] = signal[row, crash[row]]
    if recording:
        frames += frames[-1:] * (len(times[:: recording.every]) - len(frames))
    return Traces(
        np.array(episodes, dtype=np.int64),
        times,
        dict(zip(SIGNALS, signals, strict=True)),
        np.arange(samples) >= crash[:, None],
        np.stack(frames, axis=1) if frames else None,
    )
