"""Drives whole episodes of a Gymnasium environment."""

from __future__ import annotations

import contextlib
import copy
import functools
import itertools
import sys
import types
from pathlib import Path
from typing import Any, Callable, Collection, Iterator, Mapping

from ..kit.faults import ControllerFault, SetupFault, describe
from ..kit.generators import controls_of, held_generators
from ..kit.models import kind_of
from ..kit.modules import ModulesBesideSimulator, named_parameters
from ..kit.usage import users_file
from .environments import Environment, is_environment, make_registered
from .own_draws import WITH_A_STEP, Checkpoint, OwnDraws
from .policies import Policy, checked, in_own_precision
from .progress import CONTROLLER, IDLE, SIMULATOR
from .service import SIMULATORS_OWN, Service
from .signals import Names, Row, columns_of, flatten, flatten_numbered, packed

FIRST_STEPS = 2
"""By then an environment has given all the signals that it gives at every step."""
MOST_STEPS = 10_000
"""An environment with no time limit that passes this many steps is taken never to end."""
_UNEVEN_STEPS = (
    "its wrappers take a varying number of its steps for one of theirs, so its dt does not say how long those are. "
    "Make that number fixed, or give the seconds that one action lasts, as in sim.dt=0.1"
)
MOST_FRAMES = 120
LONGEST_SIDE = 600  # pixels


class GymService(Service):
    _active: str | None = None  # the controller whose modules Python knows

    def _owner(self) -> str:
        return self._active if self._active and self.progress.phase == CONTROLLER else SIMULATORS_OWN

    def _open(self) -> dict[str, Any]:
        self._policies: dict[str, Policy] = {}
        self._recipes: dict[str, Mapping[str, Any]] = {}
        self._drawing_on_import: set[str] = set()  # these controllers are loaded anew for each episode
        self._draws: dict[str, OwnDraws] = {}
        self._modules: dict[str, ModulesBesideSimulator] = {}
        self._names = Names(beside_gyms=True)
        self._environment = Environment(self._make())
        self._extra_signals = self.named_by("signals") if self.settings["signals"] else None
        self._rule = self.settings["crashed"]
        self._flag = None if self._rule in ("terminated", "never") else self.settings["crash_signal"]
        for library in ("gymnasium", "gym"):
            if hasattr(sys.modules.get(library), "Space"):
                self.randomness.take_over_spaces(sys.modules[library].Space)
        return self._timing()

    def _timing(self) -> dict[str, Any]:
        return {"dt": self._environment.dt, "time_limit": self._environment.time_limit}

    def _make(self) -> Any:
        rendering = {"render_mode": "rgb_array"} if self.settings["renders"] else {}
        if self.settings["is_factory"]:
            factory = self.named_by("env")
            if is_environment(factory):
                if self.settings["kwargs"]:
                    raise SetupFault("it is made already, so sim.kwargs cannot reach it; give its class instead")
                return factory
            keywords = {
                **self.keywords_for(factory),
                **{key: rendering[key] for key in named_parameters(factory, rendering)},
            }
            return factory(**copy.deepcopy(keywords))
        try:
            return make_registered(self.settings["env"], {**self.settings["kwargs"], **rendering})
        except TypeError:  # the old interface has no render_mode
            if not rendering:
                raise
            return make_registered(self.settings["env"], self.settings["kwargs"])

    def load(self, name: str, recipe: Mapping[str, Any]) -> None:
        self._recipes[name] = recipe
        if self._load_afresh(name, 0) and recipe["kind"] == "code":
            moved = [self._load_afresh(name, seed) for seed in (1, 0)]  # these import no library, which may draw too
            if moved[0] != moved[1]:
                self._drawing_on_import.add(name)
        modules = functools.partial(self._modules_of, name)
        self._draws[name] = OwnDraws(self.randomness, modules, map(type, self._environment.layers))
        self.progress.enter(IDLE)

    def _load_afresh(self, name: str, seed: int) -> dict[str, bytes]:
        """Run the controller's code, and return where that left the global generators that it moved.

        That of torch is left out, since making a network draws from it whatever weights are then loaded.
        """
        self._activate(None)
        self._modules[name] = ModulesBesideSimulator(Path(self._recipes[name]["folder"]))
        self._activate(name)
        self.randomness.start(seed)
        before = {each: controls_of(each).state() for each in ("python", "numpy")}
        with self._as_controller(), self.randomness.seeding_new_generators():
            self._policies[name] = Policy(self._recipes[name], self._modules[name], self._environment.env)
        after = {each: controls_of(each).state() for each in before}
        return {each: state for each, state in after.items() if state != before[each]}

    def _modules_of(self, name: str) -> list[types.ModuleType]:
        """The modules whose globals are the controller's own."""
        home = self._policies[name].home
        is_own = home is not None and self._recipes[name]["kind"] == "code"
        return [*([home] if home and is_own else []), *self.usage.modules_of(name)]

    def used_by(self, owner: str) -> dict[str, list[str]]:
        self._activate(None)
        return super().used_by(owner)

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._environment.env.close()

    def _activate(self, name: str | None) -> None:
        if name == self._active:
            return
        if self._active is not None:
            self.usage.note_modules(self._active)
            self._modules[self._active].leave(list(self.usage.imported[self._active]))
        self._active = name
        if name is not None:
            self._modules[name].enter()

    @contextlib.contextmanager
    def _as_controller(self) -> Iterator[None]:
        self.progress.enter(CONTROLLER)
        try:
            yield
        except (Exception, SystemExit) as error:
            raise ControllerFault(describe(error)) from error
        finally:
            self.progress.enter(SIMULATOR)

    def _episode(self, request: Mapping[str, Any]) -> dict[str, Any]:
        draws_on_import = request["controller"] in self._drawing_on_import
        if draws_on_import:
            self._load_afresh(request["controller"], request["own_seed"] + 2**63)  # no episode has that stream
        self._activate(request["controller"])
        policy = self._policies[request["controller"]]
        self.randomness.start(request["own_seed"], policy.generators)
        self._seed_action_space()
        with self._steering(request) as generators:
            observation, info = self.watched(self._environment.reset)(request["seed"])
        self._seed_action_space()  # `reset` may have made a new one, or given it the simulator's seed
        draws = self._draws[request["controller"]]
        roots = [*policy.roots, *policy.spaces(self._environment.env)]
        draws.new_episode(request["own_seed"], roots)
        with self._as_controller():
            act = self._started(policy, draws, observation)
        frames = Frames(self._environment.picture) if self.settings["renders"] else None
        needed = self.settings["needed"] if request["normals"] == b"" else ()
        rows, ending = self._drive(act, observation, info, frames, needed, policy.keeps_doubles)
        return {
            "signals": packed(columns_of(rows), self.settings["drop"]),
            "length": len(rows),
            "ending": ending,
            "draws": sum(generator.draws for generator in generators),
            "frames": frames.packed() if frames else None,
            "timing": self._timing() if self._environment.is_measured else {},
            "was_reseeded": draws_on_import or draws.has_drawn,
        }

    def _started(self, policy: Policy, draws: OwnDraws, first_observation: Any) -> Callable[[Any], Any]:
        """Start the controller, with its generators on the episode's stream, and return what chooses its actions."""
        env = self._environment.env
        if not policy.roots:
            return policy.start(env, lambda _: None)

        def start(checkpoint: Checkpoint) -> tuple[Callable[[Any], Any], Any]:
            with self.randomness.seeding_new_generators():
                act = policy.start(env, checkpoint)
            action = act(first_observation)
            checkpoint(act)
            return act, action

        def seeded_elsewhere(holds_any: bool) -> list[Any]:
            if not (holds_any or policy.is_given_the_env):
                return []
            homes = (sys.modules.get(type(layer).__module__) for layer in self._environment.layers)
            modules = [*(home for home in homes if home and users_file(home)), *self.usage.modules_of(SIMULATORS_OWN)]
            simulators = held_generators([env, *policy.spaces(env), *modules], modules)
            return [*policy.generators, *self.randomness.of_spaces(), *simulators]

        act, first_action = draws.begin(WITH_A_STEP, start, seeded_elsewhere)
        waiting = [first_action]

        def act_and_reseed(observation: Any) -> Any:
            if waiting:
                return waiting.pop()
            action = act(observation)
            draws.after_step(act)
            return action

        return act_and_reseed

    def _seed_action_space(self) -> None:
        space = getattr(self._environment.env, "action_space", None)
        if hasattr(space, "seed"):
            space.seed(self.randomness.draw_seed())  # type: ignore[union-attr]

    def _steering(self, request: Mapping[str, Any]) -> contextlib.AbstractContextManager[list[Any]]:
        bases = self._environment.bases
        base = bases.get("gymnasium.core") or bases.get("gym.core")
        if request["normals"] is None or base is None or not hasattr(sys.modules.get("numpy.random"), "Generator"):
            return contextlib.nullcontext([])
        from .steering import steering

        return steering(base, self._environment.layers[-1], request["seed"], request["normals"])

    def _drive(
        self,
        act: Callable[[Any], Any],
        observation: Any,
        info: Mapping[str, Any],
        frames: Frames | None,
        needed: Collection[str],
        keeps_doubles: bool,
    ) -> tuple[list[Row], str]:
        """Step until the episode ends. Row k has the state after k steps, and the action that was chosen in it.

        Give up after the first steps if they lack a signal that is `needed`, since the parent will refuse that.
        """
        space = getattr(self._environment.env, "action_space", None)
        kind = kind_of(space)
        limit = self.settings["max_steps"]
        most = None if limit or self._environment.has_time_limit else MOST_STEPS
        flag_key = (self._rule or "crashed") if self._flag else ""
        take_step = self.watched(self._environment.step)
        rows: list[Row] = []
        row: Row = {"return": 0.0}
        total = 0.0
        self._before_reset: list[Any] = []
        terminated = truncated = False
        for step in itertools.count():
            rows.append(row)
            has_crashed = self._record(row, observation, info, terminated)
            if self._flag not in row and info.get(flag_key) is not None:
                raise SetupFault(
                    f"{flag_key} in info must be a flag or a number to mark a crash, not {info[flag_key]!r}. Give one "
                    "with sim.signals, and name it in sim.crashed"
                )
            is_last = has_crashed or terminated or truncated or step == limit
            if frames:
                frames.offer(step, is_last)
            if is_last:
                break
            if step == FIRST_STEPS and not {*needed} <= columns_of(rows).keys():
                return rows, "UNKNOWN"
            if step == most:
                raise SetupFault(f"the environment has not ended after {most:,} steps; set a limit with sim.max_steps")
            self.progress.enter(CONTROLLER)
            try:
                chosen = act(observation)
                action = checked(chosen, space, kind)
            except (Exception, SystemExit) as error:
                raise ControllerFault(describe(error)) from error
            self.progress.enter(SIMULATOR)
            flatten_numbered("action", action, row)
            if not keeps_doubles:
                action = in_own_precision(action, chosen, space, kind)
            observation, reward, terminated, truncated, info = take_step(action, self._keep_extra_signals)
            if not (terminated or truncated):
                self._before_reset.clear()
            if not (self.settings["dt"] or self._environment.dt):
                raise SetupFault(_UNEVEN_STEPS)
            row = {}
            flatten("reward", reward, row)
            if "reward_0" in row and "reward_1" not in row:
                row["reward"] = row.pop("reward_0")
            if "reward" in row:
                total += row["reward"]
                row["return"] = total
        if has_crashed:
            return rows, "CRASHED"
        return rows, self._ending_of_terminated(rows) if terminated else "TIME_UP"

    def _keep_extra_signals(self, observation: Any, info: Mapping[str, Any]) -> None:
        """Ask for them while the environment is as the episode left it, since a wrapper is about to reset it."""
        if self._extra_signals and not self._before_reset:
            try:
                self._before_reset.append(self._extra_signals(self._environment.env, observation, info))
            except Exception as error:
                self._before_reset.append(error)

    def _extra(self, observation: Any, info: Mapping[str, Any]) -> Any:
        assert self._extra_signals
        if not self._before_reset:
            return self._extra_signals(self._environment.env, observation, info)
        if isinstance(self._before_reset[0], Exception):
            raise self._before_reset[0]
        return self._before_reset[0]

    def _record(self, row: Row, observation: Any, info: Mapping[str, Any], terminated: bool) -> bool:
        """Fill in a sample, and say whether it is a crash."""
        flatten_numbered("obs", observation, row)
        self._names.add(self._with_a_plain_flag(info), row)
        has_crashed = self._is_crash(row, terminated)
        if has_crashed:
            self.progress.mark_crash()
        if self._extra_signals is None:
            return has_crashed
        try:
            extra = self._extra(observation, info)
        except Exception:
            if has_crashed:  # the vehicle may be gone, and another try might not crash
                return True
            raise
        if not isinstance(extra, Mapping):
            raise SetupFault(f"the function of sim.signals must return a dict of numbers, not {type(extra).__name__}")
        self._names.add(self._with_a_plain_flag(extra), row)
        return has_crashed or self._is_crash(row, terminated)

    def _with_a_plain_flag(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """Take the crash's flag out of an array of one."""
        key = self._rule or "crashed"
        if not hasattr(values.get(key), "__len__"):
            return values
        parts: Row = {}
        flatten(key, values.get(key), parts)
        is_wrapped = self._flag and len(parts) == 1 and not isinstance(values[key], Mapping) and key not in parts
        return {**values, key: parts.popitem()[1]} if is_wrapped else values

    def _is_crash(self, row: Row, terminated: bool) -> bool:
        return bool(row.get(self._flag)) if self._flag else terminated and self._rule == "terminated"

    def _ending_of_terminated(self, rows: list[Row]) -> str:
        """An arrival, if the flag says so, or if the user named a flag that is given only at a crash."""
        if self._flag is None or self._flag in rows[-1]:
            return "ARRIVED"
        return "ARRIVED" if self._rule and not any(self._flag in row for row in rows) else "UNKNOWN"


class Frames:
    """Evenly spaced pictures, which thin out as the episode goes on, and the last one."""

    def __init__(self, picture: Callable[[], Any]) -> None:
        self._picture = picture
        self._every = 1
        self._kept: dict[int, Any] = {}

    def offer(self, sample: int, is_last: bool) -> None:
        if len(self._kept) == MOST_FRAMES:
            self._every *= 2
            self._kept = {earlier: frame for earlier, frame in self._kept.items() if earlier % self._every == 0}
        if sample % self._every and not is_last:
            return
        frame = self._picture()
        if getattr(frame, "ndim", 0) != 3 or frame.shape[2] not in (3, 4) or frame.dtype != "uint8":
            raise SetupFault("the environment does not render RGB arrays")
        stride = -(-max(frame.shape) // LONGEST_SIDE)
        self._kept[sample] = frame[::stride, ::stride, :3].copy()

    def packed(self) -> dict[str, Any]:
        shapes = {frame.shape for frame in self._kept.values()}
        if len(shapes) > 1:
            raise SetupFault("the environment's pictures change in size")
        pixels = b"".join(frame.tobytes() for frame in self._kept.values())
        return {"samples": list(self._kept), "shape": (len(self._kept), *shapes.pop()), "pixels": pixels}
