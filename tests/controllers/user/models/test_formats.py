"""Every way to bring a controller must drive exactly like the law that it encodes."""

import math
import pickle
import shutil
import sys
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from torch import nn

from stlrisk.controllers.candidates import try_out
from stlrisk.controllers.loading import load
from stlrisk.experiments import load_controller, load_scenario
from stlrisk.experiments.planning.car.controllers import find_controllers
from stlrisk.sim import ControllerError, simulate
from stlrisk.sim.simulator import Workplace

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here"), pytest.mark.filterwarnings("ignore")]
GAINS = [-0.1, -0.7, 0.0, 0.0, 0.4]
LAW = "-0.1 * obs.c_e - 0.7 * obs.theta_e + 0.4 * obs.theta_t_dot"


@pytest.fixture(scope="module")
def drive():
    scenario = load_scenario("sim.car=kinematic", "scenario.duration=2", "scenario.course.segments=[[99,0.02]]")
    return lambda controller: simulate(controller, scenario, 7).signals["u"]


@pytest.fixture
def same_as_law(drive):
    def check(entry, law=lambda obs: -0.1 * obs.c_e - 0.7 * obs.theta_e + 0.4 * obs.theta_t_dot):
        np.testing.assert_allclose(drive(load_controller(entry)), drive(law), atol=1e-5)

    return check


def linear(gains=GAINS, bias=0.0):
    layer = nn.Linear(len(gains), 1)
    layer.load_state_dict({"weight": torch.tensor([gains]), "bias": torch.tensor([bias])})
    return layer.eval()


def card(**keys):
    Path("mine.yaml").write_text(yaml.safe_dump(keys))
    return "mine.yaml"


def code(text, name="mine.py"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text)
    return name


def examined(*entries):
    with closing(Workplace()) as site:
        return [try_out(source, site, 60).source for source in find_controllers(entries, None)]


def export_onnx(module, *examples, **options):
    pytest.importorskip("onnxruntime")
    torch.onnx.export(module, examples, "mine.onnx", **{"dynamo": False} | options)
    return "mine.onnx"


class BakedIn(nn.Module):
    def forward(self, x):
        return (x.reshape(-1)[:5] * torch.tensor(GAINS)).sum()


class ByName(nn.Module):
    def forward(self, turn, c_e, theta_e):
        return 0.4 * turn - 0.1 * c_e - 0.7 * theta_e


def test_a_function_in_a_file_or_a_module(same_as_law):
    code(f"def steer(obs):\n    return {LAW}\n", "my_lab/laws.py")
    same_as_law("my_lab/laws.py:steer")
    same_as_law("my_lab.laws:steer")


def test_a_class_has_its_own_state_in_each_episode(drive):
    code("""
class First:
    def reset(self):
        self.first = None
    def __call__(self, obs):
        if self.first is None:
            self.first = float(obs.c_e[0])
        return 0.01 * self.first
""")
    controller = load_controller("mine.py:First")
    u = drive(controller)
    assert (np.ptp(u, axis=1) == 0).all() and len(set(u[:, 0])) == 7 and (drive(controller) == u).all()


@pytest.mark.parametrize("batch", [1, 4, "dynamic"])
def test_onnx(same_as_law, batch):
    axes = {"x": {0: "batch"}} if batch == "dynamic" else None
    same_as_law(export_onnx(linear(), torch.zeros(2 if axes else batch, 5), input_names=["x"], dynamic_axes=axes))


def test_onnx_with_named_inputs_or_doubles(same_as_law):
    same_as_law(export_onnx(ByName(), *torch.zeros(3, 1, 1), input_names=["theta_t_dot", "c_e", "theta_e"]))
    same_as_law(export_onnx(linear().double(), torch.zeros(1, 5).double()))


def test_onnx_with_its_weights_beside_it_travels_whole(drive):
    onnx = pytest.importorskip("onnx")
    Path("lab").mkdir()
    model = onnx.load(export_onnx(linear(), torch.zeros(1, 5)))
    onnx.save(model, "lab/net.onnx", save_as_external_data=True, location="net.onnx.data", size_threshold=0)
    (source,) = find_controllers(["lab/net.onnx"], None)
    shutil.rmtree("lab")
    assert (drive(load(source)) == drive(load_controller("mine.onnx"))).all()


@pytest.mark.parametrize("batch", [1, 2, "dynamic"])
def test_torch_export(same_as_law, batch):
    shapes = ({0: torch.export.Dim("batch")},) if batch == "dynamic" else None
    torch.export.save(
        torch.export.export(linear(), (torch.zeros(2 if shapes else batch, 5),), dynamic_shapes=shapes), "m.pt2"
    )
    same_as_law("m.pt2")


@pytest.mark.parametrize("module", [linear(), BakedIn()])
def test_torchscript(same_as_law, module):
    torch.jit.trace(module, torch.zeros(1, 5)).save("mine.pt")
    same_as_law("mine.pt")


@pytest.mark.parametrize(
    ("output", "convert"), [("tangent", np.arctan), ("normalised", lambda u: u * math.radians(70))]
)
def test_a_state_dict_with_its_own_conventions(same_as_law, output, convert):
    torch.save({"epoch": 3, "state_dict": linear([0.07, 0.2], 0.01).state_dict()}, "w.pt")
    entry = card(
        model="w.pt",
        architecture={"hidden": [], "activation": "relu"},
        inputs=["theta_e", "c_e"],
        normalise={"mean": [0, 0.5], "std": [0.1, 2]},
        negate=["c_e", "output"],
        output=output,
    )
    same_as_law(entry, lambda obs: convert(-(0.7 * obs.theta_e + 0.1 * (-obs.c_e - 0.5) + 0.01)))


def test_a_state_dict_with_its_own_class_and_a_camera(same_as_law):
    code("""
import torch
class Net(torch.nn.Linear):
    def __init__(self):
        super().__init__(1, 1)
    def forward(self, image, states):
        return super().forward(states) + 0.1 * image[:, 2, :3].mean((1, 2))[:, None]
""", "net.py")  # fmt: skip
    torch.save(linear([-0.1]).state_dict(), "w.pt")

    def law(obs):
        return -0.1 * obs.c_e + 0.1 * obs.image[:, :3, :, 2].mean(axis=(1, 2)) / 255

    law.camera = (8, 12)
    same_as_law(card(model="w.pt", architecture="net.py:Net", inputs=["image", "c_e"], camera=[8, 12]), law)


def test_a_file_travels_with_what_it_reads_and_two_can_have_the_same_helper(drive):
    for folder, gain in (("a", "0.01"), ("b", "0.02")):
        code(
            "from pathlib import Path\nGAIN = float(Path(__file__).with_name('k.txt').read_text())",
            f"{folder}/gains.py",
        )
        code(gain, f"{folder}/k.txt")
        code("from gains import GAIN\ndef steer(obs):\n    return GAIN", f"{folder}/mine.py")
    sources = examined("a/mine.py:steer", "b/mine.py:steer")
    code("0.03", "a/k.txt")
    assert examined("a/mine.py:steer")[0].digest != sources[0].digest
    shutil.rmtree("b")
    assert {s.name: drive(load(s))[0, 0] for s in sources} == {"a/mine.py:steer": 0.01, "b/mine.py:steer": 0.02}


def test_an_imported_module_that_leaks_is_refused(refused, monkeypatch):
    code("seen = []\ndef steer(obs):\n    seen.append(1)\n    return len(seen)", "leaky_lab.py")
    monkeypatch.syspath_prepend(".")
    __import__("leaky_lab")
    assert "leak into the next" in refused("run", "controllers=[leaky_lab:steer]")


def test_two_loaded_controllers_keep_their_own_late_imports(drive, cases):
    p, q = (load_controller(f"controllers/{name}/{name}.py:steer") for name in "pq")
    assert (drive(p)[:, 0] == -drive(q)[:, 0]).all() and drive(p).any() and "gains" not in sys.modules


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("def steer(obs): return obs.ahead", "shape (3, 2)"),
        ("def steer(obs): pass", "returned None"),
        ("def steer(obs): return obs.c_e > 0", "type bool"),
        ("def steer(obs):\n    return obs.speed", "'speed'"),
        ("def steer(obs):\n    return 1 / 0", "mine.py, line 2"),
        ("def steer(obs) return 0", "SyntaxError"),
        ("import sys; sys.exit(3)", "SystemExit"),
        ("def drive(obs): return 0", "it has: drive"),
        ("def steer(obs): return obs.c_e - obs.c_e.mean()", "other cars"),
        ("seen = []\ndef steer(obs):\n    seen.append(1)\n    return len(seen)", "leak"),
        (
            "class steer:\n    seen = []\n    def __call__(s, obs):\n        s.seen += [1]\n        return len(s.seen)",
            "leak",
        ),
    ],
)
def test_broken_code_is_explained_before_the_run(refused, here, text, message):
    assert message in refused("run", f"controllers=[{code(text)}:steer]")
    assert [path.name for path in here.iterdir()] == ["mine.py"]


def saved(module, how):
    example = torch.randn(4, 5)
    if how == "onnx":
        options = {"input_names": ["x"], "dynamic_axes": {"x": {0: "batch"}}, "do_constant_folding": False}
        return export_onnx(module, example, training=torch.onnx.TrainingMode.PRESERVE, **options)
    if how == "exported":
        shapes = ({0: torch.export.Dim("batch")},)
        torch.export.save(torch.export.export(module, (example,), dynamic_shapes=shapes), "m.pt2")
        return "m.pt2"
    (torch.jit.script(module) if how == "scripted" else torch.jit.trace(module, example)).save("m.pt")
    return "m.pt"


@pytest.mark.parametrize("how", ["exported", "traced", "scripted", "onnx"])
@pytest.mark.parametrize("layer", [nn.BatchNorm1d(5, momentum=0.0, eps=1e-9), nn.Dropout(0.2)], ids=["norm", "dropout"])
def test_training_mode_is_refused(same_as_law, layer, how):
    module = nn.Sequential(layer, linear())
    with pytest.raises(ControllerError, match=r"training mode.*\.eval\(\)"):
        load_controller(saved(module.train(), how))
    if how == "scripted":
        same_as_law(card(model="m.pt", mode="eval"))
    same_as_law(saved(module.eval(), how))


def test_training_mode_that_changes_nothing_is_accepted_and_sampling_can_be_meant(same_as_law, drive):
    same_as_law(saved(nn.Sequential(nn.Dropout(0), linear()).train(), "exported"))
    sampling = load_controller(card(model=saved(nn.Sequential(nn.Dropout(), linear()), "traced"), mode="sampling"))
    assert (drive(sampling) != drive(sampling)).any()


class Remembering(nn.Module):
    """Its GRU reads the training flag, and has no dropout to use it for."""

    def __init__(self):
        super().__init__()
        self.memory, self.idle, self.law = nn.GRU(5, 1), nn.Dropout(0.0), linear()

    def forward(self, x):
        return self.law(self.idle(x)) + 0 * self.memory(x[None])[0][0]


def test_a_scripted_module_needs_no_key_if_training_mode_changes_nothing(same_as_law):
    same_as_law(saved(Remembering().train(), "scripted"))


@pytest.mark.parametrize("before", ["model: m.pt", "model: m.pt\n", "model: m.pt\noutput: radians\n"])
def test_an_earlier_folder_knows_a_card_that_only_gained_a_key_that_was_assumed(before):
    def source(text):
        Path("m.yaml").write_text(text)
        return find_controllers(["m.yaml"], None)[0]

    Path("m.pt").touch()
    old = source(before)
    for added, is_known in [("mode: eval\n", True), ("inputs:\n- c_e\nmode: eval", True), ("output_limit: 1", False)]:
        new = source(f"{before.rstrip()}\n{added}")
        assert (new.digest_as_recorded(old.hashes) == old.digest) == is_known and new.digest != old.digest


def test_an_export_from_a_gpu_is_refused_by_name():
    with zipfile.ZipFile(saved(linear(), "exported")) as original, zipfile.ZipFile("gpu.pt2", "w") as edited:
        for name in original.namelist():
            edited.writestr(name, original.read(name).replace(b'"cpu"', b'"cuda"'))
    with pytest.raises(ControllerError, match=r"exported on cuda.*\.cpu\(\)"):
        load_controller("gpu.pt2")


def test_broken_models_are_explained(refused):
    def why(entry):
        return refused("run", f"controllers=[{entry}]")

    class Payload:
        def __reduce__(self):
            return Path.touch, (Path("ran"),)

    torch.save(linear(), "whole.pt")
    Path("evil.pkl").write_bytes(pickle.dumps(Payload()))
    assert "torch.export.save" in why("whole.pt") and "pickled" in why("evil.pkl") and not Path("ran").exists()
    torch.save(linear().state_dict(), "w.pt")
    assert "needs its architecture" in why("w.pt")
    assert "(4, 5)" in why(card(model="w.pt", architecture={"hidden": [4], "activation": "relu"}))
    assert "Did you mean 'theta_e'" in why(card(model="w.pt", inputs=["theta"]))
    assert "Did you mean 'normalise'" in why(card(model="w.pt", normalize={}))
    torch.jit.script(linear([1.0, 2.0])).save("two.pt")
    assert "called with (batch, 5)" in why("two.pt")
    assert "has shape [1, 2]" in why(export_onnx(linear([1.0, 2.0]), torch.zeros(1, 2)))
    assert "inputs are named" in why(export_onnx(ByName(), *torch.zeros(3, 1, 1), input_names=["a", "b", "c"]))
    assert "cannot be used" in why(code("junk", "junk.onnx"))
