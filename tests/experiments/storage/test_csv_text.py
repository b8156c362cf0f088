import numpy as np
import pandas as pd
import pytest

from stlrisk.experiments.storage import csv_text
from stlrisk.experiments.storage.files import write_csv

NAMES = ["plain", "", " a b ", 'say "hi"', "a,b", "two\nlines", "re\rturn", "ü车", "1.50", "None"]


def long_table():
    rng = np.random.default_rng(0)
    powers = 10.0 ** np.arange(-8, 24)
    edges = [0.0, np.inf, 5e-324, 1.7e308, *powers, *np.nextafter(powers, 0), *np.nextafter(powers, np.inf)]
    any_bits = rng.integers(0, 0x7FF << 52, 2000).view(float)
    sizes = np.concatenate([edges, any_bits, 10 ** rng.uniform(-7, 18, 5000), rng.uniform(0, 9, 2000).round(2)])
    values = np.concatenate([sizes, -sizes])
    return pd.DataFrame(
        {
            "name, quoted": pd.Categorical(rng.choice(NAMES, len(values))),
            "whole": rng.integers(-(2**62), 2**62, len(values)),
            "real": values,
            "flag": values > 1,
        }
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table,
        lambda table: table.assign(real=table["real"].where(table["flag"])),
        lambda table: table.assign(whole=table["whole"].astype(str)),
        lambda table: table[["name, quoted"]],
    ],
)
def test_a_long_table_has_the_bytes_that_pandas_writes(change, monkeypatch):
    monkeypatch.setattr(csv_text, "_ROWS_AT_ONCE", 7000)
    table = change(long_table())
    assert csv_text.as_csv(table) == table.to_csv(index=False, lineterminator="\n").encode()


def test_a_long_table_keeps_a_spreadsheet_from_running_a_name(tmp_path):
    write_csv(tmp_path / "long.csv", pd.DataFrame({"name": pd.Categorical(["=A1", "-1"] * 1000), "value": 0.5}))
    assert (tmp_path / "long.csv").read_text() == "name,value\n" + "'=A1,0.5\n-1,0.5\n" * 1000
