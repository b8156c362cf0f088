"""Slips that are easy to make in a card."""

from dataclasses import replace
from pathlib import Path

import pytest

from stlrisk.controllers.behaviour import Behaviour
from stlrisk.controllers.candidates import _Users
from stlrisk.experiments.errors import InputError
from stlrisk.experiments.planning.car.controllers import find_controllers

pytestmark = pytest.mark.usefixtures("here")
CAMERA = "inputs: [image]\ncamera: [16, 32]\n"
FOR_UNIT_PIXELS = "image_normalise: {mean: [0.5, 0.5, 0.4], std: [0.2, 0.2, 0.2]}\n"
FOR_BYTES = "image_normalise: {mean: [124, 116, 104], std: [58, 57, 57]}\n"


def notes(keys):
    Path("mine.onnx").touch()
    Path("mine.yaml").write_text(f"model: mine.onnx\n{keys}")
    (source,) = find_controllers(["mine.yaml"], None)
    return _Users("mine", replace(source, behaviour=Behaviour(answers=())), timeout=1).notes


@pytest.mark.parametrize(
    ("slip", "remedy", "meant"),
    [
        ("outputs: [steer, brake]\nnegate: [steer]", "list output", "inputs: [c_e, steer]\nnegate: [steer, output]"),
        ("max_steer_degrees: 35", "`output: normalised`", "max_steer_degrees: 35\noutput: normalised"),
        ("max_steer_degrees: 0.6\noutput: normalised", "in degrees", "output: normalised"),
        (CAMERA + FOR_BYTES, "Add `image_range: bytes`", CAMERA + FOR_BYTES + "image_range: bytes"),
        (CAMERA + FOR_UNIT_PIXELS + "image_range: bytes", "Remove `image_range", CAMERA + FOR_UNIT_PIXELS),
    ],
)
def test_a_valid_card_that_is_probably_not_as_meant_gets_a_note(slip, remedy, meant):
    (note,) = notes(slip)
    assert note.startswith("In the card of mine") and remedy in note
    assert not notes(meant)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ("output: [steer, throttle]", "use the other key"),
        ("outputs: normalised", "use the other key"),
        ("inputs: [image]\ncamera: true", r"\[height, width\]"),
        ("vec_normalize: None", "the word none"),
        ("vec_normalize: no", "the word none"),
    ],
)
def test_mixed_up_keys_are_explained(slip, message):
    with pytest.raises(InputError, match=f"mine.yaml: .*{message}"):
        notes(slip)
