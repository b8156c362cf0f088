"""Compressed text, JSON, Excel and MATLAB files, and folders of them."""

import bz2
import gzip
import json
import lzma
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from commands import written
from scipy.io import savemat

from stlrisk.experiments import InputError

TEXT = "t,speed\n0,10\n1,45\n2,20\n"
TIMES = [0.0, 1.0, 2.0]
SPEEDS = [10.0, 45.0, 20.0]
RECORDS = [{"t": t, "speed": speed} for t, speed in zip(TIMES, SPEEDS, strict=True)]
ROWS = [("t", "speed"), *zip(TIMES, SPEEDS, strict=True)]


def saved(name, content):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content)
    return name


def zipped(name, members):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in members.items():
            archive.writestr(member, content)
    return name


def workbook(name="log.xlsx", **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(name)
    return name


def matlab(variables, **options):
    savemat("log.mat", variables, **options)
    return "log.mat"


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed(rho, suffix, module):
    packed = module.compress(TEXT.encode("utf-16"))
    assert rho(saved(f"log.csv.{suffix}", packed)) == [-15]
    assert rho(saved(f"log.json.{suffix}", module.compress(json.dumps(RECORDS).encode()))) == [-15]
    with pytest.raises(InputError, match="damaged"):
        rho(saved(f"cut.csv.{suffix}", packed[:-6]))


def test_a_zip_holds_one_log(rho):
    assert rho(zipped("log.zip", {"log.csv": TEXT, "__MACOSX/._log.csv": "x"})) == [-15]
    with pytest.raises(InputError, match="unpack it"):
        rho(zipped("two.zip", {"a.csv": TEXT, "b.csv": TEXT}))


@pytest.mark.parametrize(
    ("limit", "make"),
    [
        ("reading.formats.opening.MAX_BYTES", lambda: saved("log.csv.gz", gzip.compress(b"0" * 10**6))),
        ("reading.formats.opening.MAX_BYTES", lambda: zipped("log.zip", {"log.csv": "0" * 10**6})),
        ("user_files.MAX_ROWS", lambda: saved("log.csv.gz", gzip.compress(b"\n" * 10**6))),
        ("user_files.MAX_TEXT", lambda: saved("log.json.gz", gzip.compress(b" " * 10**6))),
        ("reading.formats.workbook.MAX_UNPACKED", lambda: zipped("log.xlsx", {"xl/sharedStrings.xml": " " * 10**6})),
        ("reading.formats.matlab.MAX_UNPACKED", lambda: matlab({"log": {"t": np.zeros(10**5)}}, do_compression=True)),
    ],
)
def test_limits_hold_after_unpacking(rho, monkeypatch, limit, make):
    monkeypatch.setattr(f"stlrisk.experiments.{limit}", 10**5)
    path = make()
    assert Path(path).stat().st_size < 10**4
    with pytest.raises(InputError, match="limit"):
        rho(path)


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (json.dumps(RECORDS, indent=2), []),
        (json.dumps({"samples": RECORDS}), []),
        (json.dumps({"t": TIMES, "speed": SPEEDS}), []),
        (json.dumps([{"t": r["t"], "car": {"v": [0, r["speed"]]}} for r in RECORDS]), ["columns.speed=car.v[1]"]),
        ('{"t":0,"speed":"10","a":1,"a":2}\n\n{"speed":45.0,"t":1}\n{"speed":45.0,"t":1}\n{"t":2,"speed":20}', []),
        ('{"t":0,"speed":10}\n{"t":1,"speed":45}\n{"t":2,"steer":0}', ["hold=true"]),
    ],
)
def test_json(rho, content, settings):
    assert rho(written(content, "log.json"), *settings) == [-15]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('{"t":0,"speed":45,"speed":10}', "2 columns called 'speed'"),
        ('{"t":0,"speed":10}\n{"t":1}', "row 2: speed is empty"),
        ('{"t":0,"speed":10}\n{"t":1,"speed":NaN}', "row 2: speed 'nan' is empty or NaN"),
        ('{"t":0,"speed":10}\n{"t":1,"spe', "line 2 is not valid JSON"),
        ('{"t":[0,1],"speed":[1]}', "different lengths"),
        ("[[0,10],[1,45]]", "not an object"),
        ("[" * 10**5, "nested too deeply"),
        ("[]", "is empty"),
    ],
    ids=range(8),
)
def test_bad_json(rho, content, words):
    with pytest.raises(InputError, match=words):
        rho(written(content, "log.jsonl"))


@pytest.mark.parametrize(
    "times",
    [
        TIMES,
        [datetime(2024, 3, 5, 14, 2, 11 + i, 500_000) for i in range(3)],
        [time(14, 2, 11 + i) for i in range(3)],
        [timedelta(seconds=i) for i in range(3)],
    ],
)
def test_excel(rho, times):
    rows = [["Test drive"], [], ["Time", "a", "speed", "a"], *([t, 1, v] for t, v in zip(times, SPEEDS, strict=True))]
    assert rho(workbook(drive=rows)) == [-15]


def test_several_sheets_are_two_readings(rho):
    path = workbook(slow=[ROWS[0], (0, 1), (2, 1)], fast=ROWS)
    with pytest.raises(InputError, match="'sheet=slow' or 'sheet=fast'"):
        rho(path)
    assert rho(path, "sheet=fast") == [-15]


def test_excel_cells_are_not_misread(rho):
    with pytest.raises(InputError, match="row 3: speed '=40\\+5' is not a number"):
        rho(workbook(drive=[*ROWS[:2], (1, "=40+5"), ROWS[3]]), "hold=true")
    with pytest.raises(InputError, match="decimal mark"):
        rho(workbook(drive=[ROWS[0], (0, 1.234), (2, "1,5")]), "decimal=,")
    with pytest.raises(InputError, match="damaged"):
        rho(written(TEXT, "text.xlsx"))


def test_matlab(rho):
    plain = {"t": TIMES, "speed": SPEEDS, "gains": np.ones(7), "note": "dry"}
    assert rho(matlab(plain)) == [-15]
    assert rho(matlab(plain, do_compression=True, oned_as="column")) == [-15]
    assert rho(matlab({"log": plain})) == [-15]
    assert rho(matlab({"tout": TIMES, "yout": np.c_[TIMES, SPEEDS]}), "columns.speed=yout(:,2)") == [-15]
    assert rho(matlab({"out": {"time": TIMES, "signals": {"values": SPEEDS}}}), "columns.speed=signals.values") == [-15]
    assert rho(matlab({"ans": [TIMES, SPEEDS]}), "columns.t=ans(1,:)", "columns.speed=ans(2,:)", "time_unit=s") == [-15]
    assert rho(matlab({"speed": SPEEDS}), "dt=1") == [-15]


def test_bad_matlab(rho):
    version_7_3 = b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(400)
    with pytest.raises(InputError, match="'-v7'"):
        rho(saved("new.mat", version_7_3))
    with pytest.raises(InputError, match="does not fit"):
        rho(matlab({"t": TIMES, "speed": SPEEDS[:2]}))
    with pytest.raises(InputError, match="neither real numbers"):
        rho(matlab({"t": TIMES, "speed": np.array(SPEEDS) * 1j}))
    with pytest.raises(InputError, match="damaged"):
        rho(saved("cut.mat", Path("log.mat").read_bytes()[:-20]))


def test_parquet_with_a_name_twice_a_row_twice_and_nulls(rho):
    columns = [[0, 1, 1, 2], [1, 1, 1, 1], [10, 45, 45, None], [2, 2, 2, 2]]
    pq.write_table(pa.table(columns, names=["t", "a", "speed", "a"]), "log.parquet")
    assert rho("log.parquet", "hold=true") == [-15]
    assert rho("log.parquet", "hold=true", "columns.speed=3") == [28]


def test_folders_and_globs_find_every_format(rho):
    saved("all/1.csv.gz", gzip.compress(TEXT.encode()))
    written("\n".join(map(json.dumps, RECORDS)), "all/2.jsonl")
    workbook("all/3.xlsx", drive=ROWS)
    savemat("all/4.mat", {"t": TIMES, "speed": SPEEDS})
    written("Four drives, made in 2024.", "all/README.txt")
    written("{}", "all/metadata.json")
    written(json.dumps(RECORDS), "json/1.json")
    assert rho("all") == rho("all/*") == [-15] * 4
    assert rho("json") == rho("all/*.gz") == [-15]


@pytest.mark.parametrize("suffix", ["csv", "txt"])
def test_other_files_beside_plain_tables_are_left_out_with_a_warning(evidence, suffix):
    written(TEXT, f"drives/a.{suffix}")
    for name in ("metadata.json", "summary.xlsx", "a.csv.gz"):
        written("not a log", f"drives/{name}")
    analysis = evidence("drives").analysis
    assert analysis.scores["log"].rho.tolist() == [[-15]]
    assert "a.csv.gz, summary.xlsx" in analysis.caveats[0].text
    assert "metadata.json" in analysis.caveats[1].text
