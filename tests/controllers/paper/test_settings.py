import json
import shutil
from dataclasses import replace

import pytest

from stlrisk.controllers.paper.builtin import CARD, SHIPPED, builtin_source
from stlrisk.controllers.source import BuiltinSettings


@pytest.mark.parametrize(
    ("settings", "stored"),
    [
        (BuiltinSettings(), {}),
        (BuiltinSettings(state_error=0), {"state_error": b"0"}),
        (BuiltinSettings(state_error=0.25, speed_kmh=30.0), {"state_error": b"0.25", "speed_kmh": b"30.0"}),
        (BuiltinSettings(sees_true_c_e=True), {"sees_true_c_e": b""}),
    ],
)
def test_settings_are_hashed_as_stored_folders_have_them(settings, stored):
    plain = builtin_source("cbf_full")
    assert replace(plain, settings=settings).digest == replace(plain, files=plain.files | stored).digest


def test_a_weights_folder_gives_the_barriers_their_settings(tmp_path):
    folder = shutil.copytree(SHIPPED, tmp_path / "weights")
    card = json.loads((folder / CARD).read_text()) | {"config": {"scenario": {"speed_kmh": 30}}}
    card["held_out"]["perception"]["error_q95"] = 0.25
    (folder / CARD).write_text(json.dumps(card))
    assert builtin_source("il_full", folder).settings.encoded() == {}
    assert builtin_source("cbf_full", folder).settings.encoded() == {"speed_kmh": b"30.0"}
    assert builtin_source("cbf_partial", folder).settings.encoded() == {"state_error": b"0.25", "speed_kmh": b"30.0"}
