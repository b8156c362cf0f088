"""safetensors, and the cards' options, each against the model called by hand."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from torch import nn

from stlrisk.experiments import load_controller
from stlrisk.sim import ControllerError, Course, Scenario, simulate

pytestmark = [pytest.mark.usefixtures("here"), pytest.mark.filterwarnings("ignore")]
SCENARIO = Scenario(Course.from_segments([(99, 0.02)]), duration=1)


def carded(**keys):
    Path("mine.yaml").write_text(yaml.safe_dump(keys))
    return load_controller("mine.yaml")


def assert_drives_as(controller, law):
    found, expected = (simulate(each, SCENARIO, 3).signals["u"] for each in (controller, law))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def errors(obs):
    return torch.tensor(np.column_stack([obs.c_e, obs.theta_e])).float()


def saved_perceptron(names, hidden):
    torch.manual_seed(0)
    layers = [nn.Linear(a, b) for a, b in pairwise([2, *hidden, 1])]
    named = zip(names, layers, strict=True)
    tensors = {f"{name}.{key}": value for name, layer in named for key, value in layer.state_dict().items()}
    pytest.importorskip("safetensors.torch").save_file(tensors, "w.safetensors")
    architecture = {"hidden": hidden, "activation": "none"}
    return nn.Sequential(*layers), {
        "model": "w.safetensors",
        "inputs": ["c_e", "theta_e"],
        "architecture": architecture,
    }


@pytest.mark.parametrize("names", [["0", "2", "10", "12"], ["stem", "fc9", "fc10", "head"]])
def test_safetensors_in_natural_order(names):
    module, card = saved_perceptron(names, [4, 4, 4])
    assert_drives_as(carded(**card), lambda obs: module(errors(obs)))


def test_safetensors_in_doubtful_order():
    with pytest.raises(ControllerError, match="neither names nor shapes"):
        carded(**saved_perceptron(["first", "second", "another", "last"], [4, 4, 4])[1])


class Picks(nn.Module):
    def forward(self, image, states):
        red = image[:, :, :, 0].mean((1, 2))
        return states, torch.stack([red, 0.1 * red + 0.05 * states.sum(1)], 1)


def test_an_nhwc_image_new_inputs_and_steering_among_outputs():
    torch.jit.script(Picks()).save("m.pt")
    card = {
        "model": "m.pt",
        "inputs": ["image", "curvature", "steer", "path"],
        "path_distances": [4],
        "negate": ["path"],
        "camera": [4, 6],
        "image_layout": "nhwc",
        "image_normalise": {"mean": [0.5, 0, 0], "std": [0.25, 1, 1]},
    }

    def law(obs):
        forward, right = obs.path([4])[:, 0].T
        red = (obs.image[..., 0].mean(axis=(1, 2)) / 255 - 0.5) / 0.25
        return 0.1 * red + 0.05 * (obs.curvature + obs.steer + forward - right)

    law.camera = (4, 6)
    assert_drives_as(carded(**card, steering_output=1, steering_column=1), law)
    with pytest.raises(ControllerError, match="steering_output"):
        carded(**card)
    with pytest.raises(ControllerError, match="steering_column"):
        carded(**card, steering_output=1)


class Remembers(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(2, 3)

    def forward(self, states, h, c):
        output, (h, c) = self.lstm(states[None], (h, c))
        return output[0].sum(1), h, c


@pytest.mark.slow
@pytest.mark.parametrize("file", ["m.pt", "m.onnx"])
def test_recurrent_state(file):
    torch.manual_seed(0)
    module = Remembers().eval()
    example = torch.zeros(1, 2), torch.zeros(1, 1, 3), torch.zeros(1, 1, 3)
    if file == "m.pt":
        torch.jit.script(module).save(file)
    else:
        pytest.importorskip("onnxruntime")
        torch.onnx.export(module, example, file, dynamo=False, input_names=["x", "h", "c"])

    class ByHand:
        state = example[1:]

        def __call__(self, obs):
            angle, *self.state = module(errors(obs), *self.state)
            return angle

    state = [{"input": name, "output": place, "shape": [1, "batch", 3]} for name, place in (("h", 1), ("c", 2))]
    controller = carded(model=file, inputs=["c_e", "theta_e"], state=state)
    for _ in range(2):
        assert_drives_as(controller, ByHand)


class _Whole(nn.Module):
    def forward(self, states):
        return torch.stack([states[:, 2] / 4, -0.1 * states[:, 0], 1.5 - states[:, 2]], dim=1)


@pytest.mark.parametrize(("pedals", "unit"), [("clipped", lambda x: x), ("squashed", lambda x: (x + 1) / 2)])
def test_a_card_lists_its_outputs_in_the_models_order(pedals, unit):
    torch.jit.script(_Whole().eval()).save("whole.pt")
    keys = {"model": "whole.pt", "outputs": ["brake", "steer", "throttle"], "negate": ["output"]}

    def law(obs):
        throttle, brake = np.clip(unit(np.array([1.5 - obs.v, obs.v / 4])), 0, 1)
        return {"steer": 0.1 * obs.c_e, "throttle": throttle, "brake": brake}

    found, expected = (simulate(each, SCENARIO, 3).signals for each in (carded(**keys, pedals=pedals), law))
    for name in ("u", "throttle", "brake"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-5)
    with pytest.raises(ControllerError, match=r"throttle = 1\.5 in episode 0"):
        simulate(carded(**keys), SCENARIO, 3)
    with pytest.raises(ControllerError, match="`outputs` lists 2 values"):
        carded(model="whole.pt", outputs=["steer", "speed"])
