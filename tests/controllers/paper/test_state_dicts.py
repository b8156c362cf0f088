import io
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from stlrisk.controllers.paper import state_dicts
from stlrisk.controllers.paper.networks import BarrierNetwork, ImitationNetwork, PerceptionNetwork


def saved(content):
    sink = io.BytesIO()
    torch.save(content, sink)
    return sink.getvalue()


@pytest.mark.parametrize(
    ("network", "shapes"),
    [
        (ImitationNetwork(3), state_dicts.imitation_shapes(3)),
        (BarrierNetwork(0.1, 0.2).double(), state_dicts.BARRIER_SHAPES),
        (PerceptionNetwork().to(memory_format=torch.channels_last), state_dicts.PERCEPTION_SHAPES),
    ],
)
def test_it_reads_what_torch_reads(network, shapes):
    weights = state_dicts.read_weights(saved(network.state_dict()), shapes)
    for name, tensor in network.state_dict().items():
        assert weights[name].tolist() == tensor.float().tolist() and weights[name].flags.c_contiguous


def test_a_view_of_a_larger_tensor():
    view = torch.arange(40.0).reshape(5, 8)[1:, 2::3].T
    assert state_dicts.read_weights(saved({"w": view}), {"w": (2, 4)})["w"].tolist() == view.tolist()


class Touches:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.parametrize(
    "data",
    [b"", saved(Touches()), saved(ImitationNetwork(3).state_dict()), saved(ImitationNetwork(5).state_dict())[:-200]],
    ids=["empty", "code", "another network", "cut short"],
)
def test_other_content_is_refused_and_not_run(refused, root, data):
    Path("training.json").write_bytes((root / "controllers/weights/training.json").read_bytes())
    Path("il_full.pt").write_bytes(data)
    assert "il_full.pt is damaged or from another network" in refused("run", "weights=.", "controllers=[il_full]")
    assert not Path("ran").exists()


@pytest.mark.slow
def test_driving_does_not_import_torch():
    probe = "import sys, stlrisk.experiments as e; e.load_controller('cbf_partial'); print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True) == "False\n"
