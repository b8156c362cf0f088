"""The design of `stlrisk reproduce`: every variant that it runs. None was chosen by its outcome."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

AUTHORS_SET_UP = {"sim.steering": "uncorrected", "scenario.initial.point": "origin"}
"""The settings of the authors' scripts. Their third gear, with no brake, is already the default."""

PAPERS_CONTROLLERS = ("il_full", "il_partial", "cbf_full", "cbf_partial")


@dataclass(frozen=True)
class Variant:
    """One controller, in the authors' set-up on the Audi A2, with the settings in `changes` changed."""

    name: str  # of its folder
    controller: str
    label: str
    changes: tuple[tuple[str, str], ...] = ()
    on_carla: bool = False

    @property
    def needs_clone(self) -> bool:
        return self.controller.startswith("rocbf")

    def changed(self, suffix: str, key: str, value: str, label: str) -> "Variant":
        return Variant(f"{self.name}-{suffix}", self.controller, f"{self.label}, {label}", ((key, value),))

    def kinematic(self) -> "Variant":
        return self.changed("kinematic", "sim.car", "kinematic", "kinematic car")

    def carla(self) -> "Variant":
        return Variant(f"{self.name}-carla", self.controller, f"{self.label}, on CARLA", on_carla=True)


def _plain(controller: str, label: str) -> Variant:
    return Variant(controller, controller, label)


IL_FULL = _plain("il_full", "IL full")
IL_PARTIAL = _plain("il_partial", "IL partial")
OUR_FULL = _plain("cbf_full", "our CBF full")
OUR_PARTIAL = _plain("cbf_partial", "our CBF partial")
THEIR_FULL = _plain("rocbf_full", "their CBF full")
THEIR_PARTIAL = _plain("rocbf_partial", "their CBF partial (modelled camera error)")
OUR_FULL_WITH_MARGIN = _plain("cbf_full_with_margin", "our CBF full, with CBF partial's margin")
OUR_PARTIAL_WITHOUT_MARGIN = _plain("cbf_partial_without_margin", "our CBF partial, without its margin")
THEIR_PARTIAL_TRUE = _plain("rocbf_partial_true_c_e", "their CBF partial, given the true c_e")
_CAMERA = "scenario.disturbances.camera_error"
_THEIR_PARTIAL_STEADY = Variant(
    "rocbf_partial-per_episode",
    "rocbf_partial",
    "their CBF partial (modelled camera error, drawn once an episode)",
    ((_CAMERA, "per_episode"),),
)
_OUR_FULL_WITH_CAMERA_ERROR = OUR_FULL_WITH_MARGIN.changed("camera", _CAMERA, "per_step", "modelled camera error")


class SetUp(NamedTuple):
    """Four variants that stand for the paper's four controllers."""

    label: str
    variants: tuple[Variant, ...]


def set_ups(has_clone: bool, on_carla: bool) -> list[SetUp]:
    """List the set-ups that can be run, the most faithful to the paper first."""
    barriers = {"our barriers": (OUR_FULL, OUR_PARTIAL)}
    if has_clone:
        barriers = {"their barriers (camera error modelled)": (THEIR_FULL, THEIR_PARTIAL)} | barriers
    found: list[SetUp] = []
    for whose, pair in barriers.items():
        four = (IL_FULL, IL_PARTIAL, *pair)
        if on_carla and not found:
            found.append(SetUp(f"{whose}, CARLA", tuple(variant.carla() for variant in four)))
        found.append(SetUp(f"{whose}, stub's Audi A2", four))
        found.append(SetUp(f"{whose}, stub's kinematic car", tuple(variant.kinematic() for variant in four)))
    return found


Change = tuple[Variant, Variant]  # before and after


class Cause(NamedTuple):
    """One reason why our results could differ from the paper's, and the changes that measure it."""

    title: str
    text: str
    changes: tuple[Change, ...]


def _with_full_state(suffix: str, key: str, value: str, label: str) -> tuple[Change, ...]:
    """Change one setting for each controller that sees the full state."""
    return tuple((each, each.changed(suffix, key, value, label)) for each in (IL_FULL, OUR_FULL, THEIR_FULL))


CAUSES = (
    Cause(
        "Whose barrier",
        "We trained our barrier by the paper's method, on our expert's drives. Theirs is the network that drove.",
        ((OUR_FULL, THEIR_FULL), (OUR_FULL_WITH_MARGIN, THEIR_PARTIAL_TRUE)),
    ),
    Cause(
        "Camera error",
        "Our camera network reads the stub's simple images well. Theirs saturated: 2 m to the left read as 0.1 to 0.4 "
        "m. We have only the layout of that error, so it is a model, and how often it is drawn is an assumption.",
        (
            (THEIR_PARTIAL_TRUE, THEIR_PARTIAL),
            (THEIR_PARTIAL_TRUE, _THEIR_PARTIAL_STEADY),
            (OUR_FULL_WITH_MARGIN, OUR_PARTIAL),
            (OUR_FULL_WITH_MARGIN, _OUR_FULL_WITH_CAMERA_ERROR),
        ),
    ),
    Cause(
        "The margin",
        "Our CBF partial differs from our CBF full in two ways: its camera, and a margin for that camera's error.",
        ((OUR_FULL, OUR_FULL_WITH_MARGIN), (OUR_PARTIAL, OUR_PARTIAL_WITHOUT_MARGIN)),
    ),
    Cause(
        "The steering gain",
        "They sent angle / 70° as CARLA's steer, which turns the car by about 0.88 of the angle. A default run "
        "corrects our controllers for that.",
        _with_full_state("corrected", "sim.steering", "corrected", "corrected steering"),
    ),
    Cause(
        "Where the start errors apply",
        "They applied them to the car's origin. A default run applies them to the rear axle, where c_e is measured.",
        _with_full_state("rear_axle", "scenario.initial.point", "rear_axle", "start errors at the rear axle"),
    ),
)


LOOP_STEPS = (0.1, 0.125, 0.15)
"""The seconds that a step of the authors' loop may have taken: from what their code assumed to what plots show."""
_ASSUMED_STEP = 0.1  # s
IN_THE_LOOP = {IL_FULL: "il_full", OUR_FULL: "cbf_full", THEIR_FULL: "cbf_full", THEIR_PARTIAL: "cbf_partial"}
"""The variants that are driven at each timing, with the published controller that each stands for."""


def loop_timings(plain: Variant) -> dict[str, Variant]:
    """Vary a controller over the whole plausible range of the authors' loop. The keys describe the timings."""
    timings = {}
    for step, is_late in itertools.product(LOOP_STEPS, (False, True)):
        changes = {"dt": step, "assumed_dt": _ASSUMED_STEP, "disturbances.control_delay": step * is_late}
        settings = tuple((f"scenario.{key}", str(value)) for key, value in changes.items())
        timing = f"steps of {step} s" + ", commands one step late" * is_late
        name = f"{plain.name}-loop_{step}" + "_late" * is_late
        timings[timing] = Variant(name, plain.controller, f"{plain.label}, {timing}", settings)
    return timings


def variants(has_clone: bool, on_carla: bool) -> list[Variant]:
    listed = [variant for set_up in set_ups(has_clone, on_carla) for variant in set_up.variants]
    listed += [variant for cause in CAUSES for change in cause.changes for variant in change]
    listed += [variant for plain in IN_THE_LOOP for variant in loop_timings(plain).values()]
    return [variant for variant in dict.fromkeys(listed) if has_clone or not variant.needs_clone]


class Demonstrations(NamedTuple):
    name: str
    label: str
    has_varied_starts: bool
    has_noise: bool


DEMONSTRATIONS = (
    Demonstrations("varied", "varied: the scenario's starts and noise", True, True),
    Demonstrations("centred", "narrow: centred starts", False, True),
    Demonstrations("calm", "narrow: centred starts, no noise", False, False),
)
