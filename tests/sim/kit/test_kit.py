"""What the kit promises to both of its users."""

import ast
import pickle
import warnings

import pytest
import torch

from stlrisk.sim.kit.objects import controllers_fingerprint, pickled, simulators_fingerprint


def test_it_is_python_3_7_and_imports_nothing_else_of_ours(root):
    for path in (root / "sim/kit").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(), feature_version=(3, 7))):
            if isinstance(node, ast.ImportFrom):
                assert node.level <= 1 and not node.module.startswith("stlrisk"), path


def scripted(seed, activation=torch.nn.ReLU):
    with torch.random.fork_rng(), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(seed)
        return torch.jit.trace(torch.nn.Sequential(torch.nn.Linear(2, 1), activation()), torch.ones(2))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("fingerprint", [controllers_fingerprint, simulators_fingerprint])
def test_a_loaded_script_is_copied_and_is_known_by_its_weights_and_operations(fingerprint):
    model = scripted(0)
    assert pickle.loads(pickled(model).data)(torch.ones(2)) == model(torch.ones(2))
    assert fingerprint(model) == fingerprint(scripted(0))
    assert fingerprint(model) not in (fingerprint(scripted(1)), fingerprint(scripted(0, torch.nn.Tanh)))
