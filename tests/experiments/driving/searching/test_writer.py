import threading

import pytest

from stlrisk.experiments.driving.searching.writer import Writer


def test_writes_wait_for_each_other_but_nobody_waits_for_them_until_the_end():
    writer, disk_is_ready, written = Writer(), threading.Event(), []
    writer.write(disk_is_ready.wait)
    for number in range(3):
        writer.write(written.append, number)
    assert written == []
    disk_is_ready.set()
    writer.close()
    assert written == [0, 1, 2]


def test_a_failed_write_is_reported(tmp_path):
    writer = Writer()
    with pytest.raises(FileNotFoundError):
        writer.write((tmp_path / "missing" / "file").write_text, "")
        writer.close()
