from pathlib import Path

import pytest

from stlrisk.experiments.errors import InputError
from stlrisk.experiments.settings.patterns import expanded


def test_a_pattern_stands_for_its_files_in_the_order_of_their_numbers(here):
    Path("ckpt").mkdir()
    for name in ("1000.zip", "900.zip", "notes.txt"):
        Path("ckpt", name).touch()
    assert expanded(["lqr", "ckpt/*.zip:none", "k=2*0.5"]) == [
        "lqr",
        "ckpt/900.zip:none",
        "ckpt/1000.zip:none",
        "k=2*0.5",
    ]
    assert expanded(["ckpt/1000.zip", "**/*.zip"]) == ["ckpt/1000.zip", "ckpt/900.zip"]
    with pytest.raises(InputError, match=r"ckpt/\*\.onnx, which matches no file"):
        expanded(["ckpt/*.onnx"])
