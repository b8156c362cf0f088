"""Text logs as programs write them. In each the speed is 10, 45 and 20, so G[0,2](speed <= 30) gives -15."""

import shlex

import pytest
from commands import written

from stlrisk.experiments import InputError


def log(text):
    return text if text.startswith("logs/") else written(text, "log.csv")


def dated(*dates):
    return "time;speed\n" + "".join(f"{date};{speed}\n" for date, speed in zip(dates, (10, 45, 20), strict=True))


def remarks(found):
    return " ".join([found.reading, *found.notes, *(caveat.text for caveat in found.analysis.caveats)])


@pytest.mark.parametrize(
    ("text", "settings", "words"),
    [
        ("logs/spaced_header.csv", "", "assumed"),
        ("logs/spaced_header.csv", "'columns.t=Time Elapsed'", "assumed"),
        ("logs/units_row.csv", "", "taken as units"),
        ("logs/lines.jsonl", "", "assumed"),
        ("logs/repeated_row.csv", "", "exact copies of the row above"),
        ("logs/rostopic.csv", "columns.speed=field.speed", "nanoseconds"),
        ("logs/steps_only.csv", "dt=1", "dt=1 s for each row"),
        ("logs/headerless.csv", "dt=1 columns.speed=1", "speed is column 1 (the second, counting from 0)"),
        ("logs/headerless.csv", "columns.t=0 columns.speed=1", "t is column 0 (the first"),
        ("logs/sparse.csv", "hold=true columns.speed=/odom/speed", "held until its next sample"),
        ("t,v\n0,10\n1,45\n2,20", "columns.speed=1", "speed is the column 'v'"),
        ("Time Elapsed, speed\n0, 10\n1, 45\n2, 20", "", "assumed"),
        ("Time, speed\nt,speed,v\nms,m/s,-\n0,10,1\n1000,45,1\n2000,20,1", "", "milliseconds"),
        ("# t speed\n# ms m/s\n0 10\n1000 45\n2000 20", "", "milliseconds"),
        ("%time,speed\n0,10\n1,45\n2,20", "", "assumed"),
        ("% time speed\n0 10\n1 45\n2 20", "", "assumed"),
        ("# by logger 2\nt,speed\n# start\n0,10\n# lap 2, fast\n1,45\n2,20\n# end", "", "Comment lines"),
        ("Time,speed\n0 sec,10\n1 sec,45\n2 sec,20", "", "as the cells say"),
        ("tout,speed\n0,10\n1,45\n2,20", "", "assumed"),
        ("t,a,speed,a\n0,1,10,2\n1,1,45,2\n2,1,20,2", "columns.b=a", "assumed"),
        ("t,speed,speed\n0,1,10\n1,1,45\n2,1,20", "columns.speed=2", "column 2 (the third"),
        ("speed\n10\n45\n20", "dt=1", "for each row"),
        ("speed\n10,5\n45,0\n20,5", "dt=1", "for each row"),
        ("10\n45\n20", "dt=1 columns.speed=0", "row 1 was taken as the first sample"),
        ("10,5\n45,0\n20,5", "dt=1 columns.speed=0 decimal=,", "for each row"),
        ("Report,\n,\n0,10\n1,45\n2,20", "dt=1 columns.speed=1", "row 3 was taken"),
        ("step,speed\n-,km/h\n0,10\n1,45\n2,20", "dt=1", "taken as units"),
        ("Rate,1\nCar,7\nstep,speed\n0,10\n1,45\n2,20", "dt=1", "for each row"),
        ("# time of day: noon\na,0,10\na,1,45\na,2,20", "columns.t=1 columns.speed=2", "row 2 was taken"),
        ("step,speed\n0,10\n10,45\n20,20", "dt=0.1 columns.t=step", "step numbers"),
        ("step,speed\n0,10\n10,45\n20,20", "dt=1 columns.t=null", "for each row"),
        ("0,1\n0,10\n1,45\n2,20", "columns.t=0 columns.speed=1", "assumed"),
        (",0,1\n0,0,10\n1,1,45\n2,2,20", "columns.t=0 columns.speed=1", "assumed"),
        ("0,1\n1,45\n2,20", "columns.t=0 columns.speed=1 header=false", "row 1 was taken"),
        ("0,1\n5,10\n6,45\n7,20", "columns.t=0 columns.speed=1 header=true", "assumed"),
        (dated("2024/03/05 14:02:11", "2024/03/05 14:02:12.0", "2024/03/05 14:02:13"), "", "dates"),
        (dated("31.01.2024 23:59:59,5", "01.02.2024 00:00:00,5", "01.02.2024 00:00:01,5"), "", "day first"),
        (dated("1/13/2024 12:59:59 PM", "1/13/2024 1:00:00 PM", "1/13/2024 1:00:01 PM"), "", "month first"),
        (dated("05-Mar-2024 14:02:11", "05-Mar-2024 14:02:12", "05-Mar-2024 14:02:13"), "", "dates"),
        (dated("2024/03/05 14:02:11+01:00", "2024/03/05 15:02:12+02:00", "2024/03/05 13:02:13Z"), "", "dates"),
        (dated("01/02/2024 23:59:59", "02/02/2024 00:00", "02/02/2024 00:00:01"), "date_order=dmy", "day first"),
    ],
)
def test_read(evidence, text, settings, words):
    found = evidence(log(text), *shlex.split(settings))
    assert found.analysis.scores["log"].rho.tolist() == [[-15]]
    assert "lasting 2 s" in found.reading
    assert words in remarks(found)


@pytest.mark.parametrize(
    ("text", "settings", "words"),
    [
        ("t,speed,car\n0,10,a\n1,45,a\n1,45,b\n2,20,a", "", "repeated timestamp"),
        ("t,speed\n0,10\n1,45\n2,20\n0,10\n1,45\n2,20", "", "repeated timestamp"),
        ("t,speed\n0,10\n0,10\n1,45\n1,4", "", "row 5: repeated timestamp, the same as at log.csv, row 4"),
        ("t (s),speed\n[ms],[m/s]\n0,10\n1,45\n2,20", "", "time_unit"),
        ("t,speed\n[ticks],[m/s]\n0,10\n1,45\n2,20", "", "time_unit"),
        ("t,speed\nstart,fast\n1,45\n2,20", "", "row 2"),
        ("t,speed\n0,10\n#1,45\n2,20", "", "row 3"),
        ("t,speed\n0,10\n# 1,45\n2,20", "", "row 3"),
        ("t,speed\n45366.5,10\n45366.500011574,45\n45366.500023148,20", "", "time_unit=d"),
        ("step,speed\n-,-\n0,10\n1,45\n2,20", "dt=1", "row 2: speed '-' is not a number"),
        ("t,speed\n0,10\n#N/A,#N/A\n2,20", "", "row 3"),
        ("t,speed\n0 sec,10\n1 min,45", "", "row 3"),
        ("t,speed\n0,10\n1,45\n2,20", "dt=1", "as well as dt"),
        ("t,speed\n0,10\n0.5,45\n2,20", "dt=1 columns.t=t", "not a step number"),
        ("step,speed\n0,10\n1,45\n3,20", "dt=1", "row 4: .*'columns.t=step'"),
        ("step,speed\n0,10\n1,10\n2,10\n0,45\n1,45", "dt=1", "row 5: .*columns.episode"),
        ("0,10\n0.1,10\n0.2,10\n0.3,45", "dt=1 columns.speed=1", "'columns.t=0'"),
        ("speed,run\n10,1\n10,1\n45,2\n45,2", "dt=1", "columns.episode=run"),
        ("speed\n10\n\n45\n20", "dt=1", "missing sample"),
        ("logs/steps_only.csv", "dt=0", "dt must be"),
        ("logs/steps_only.csv", "dt=1 time_unit=ms", "only one"),
        ("logs/steps_only.csv", "dt=1 trim_start=true", "hold=true"),
        ("logs/headerless.csv", "dt=1 columns.speed=2", "from 0 to 1"),
        ("0,1\n1,45\n2,20", "columns.t=0 columns.speed=1", "header=true or header=false"),
        ("0,NA\n1,45\n2,20", "dt=1 columns.speed=1", "header=true or header=false"),
        ("t,5,7\n0,10,1\n1,45,1\n2,20,1", "columns.speed=2", "no column '2'"),
        (dated("01/02/2024 23:59:59", "02/02/2024 00:00:00", "02/02/2024 00:00:01"), "", "date_order=dmy or mdy"),
        (dated("13/02/2024 10:00:00", "02/13/2024 10:00:01", "13/02/2024 10:00:02"), "", "row 3"),
        (dated("13/02/24 10:00:00", "13/02/24 10:00:01", "13/02/24 10:00:02"), "", "ISO dates"),
        ("t,speed\n0,10\n1,NaN\n2,20", "hold=true", "row 3: speed 'NaN' is NaN"),
        ("t,speed\n0,10\n1,45\n1,20\n2,", "hold=true", "repeated timestamp"),
        ("episode,t,speed\n1,0,10\n1,2,10\n2,0,\n2,2,45", "hold=true", "row 4: speed has no sample yet"),
        ("episode,t,speed\n1,0,10\n1,2,10\n2,0,\n2,2,", "hold=true trim_start=true", "no sample in episode 2"),
        ("t,speed\n0,1\n1,1\n2,1\n3,1\n0,\n0.5,45\n1.5,45\n2.5,45", "hold=true", "time starts again"),
    ],
)
def test_refused(evidence, text, settings, words):
    with pytest.raises(InputError, match=words):
        evidence(log(text), *shlex.split(settings))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("logs/headerless.csv", "columns.t=0 columns.speed=1"),
        ("logs/steps_only.csv", "dt=1"),
        ("logs/rostopic.csv", "columns.speed=field.speed"),
        ("logs/sparse.csv", "columns.speed=/odom/speed hold=true"),
        ("frame,Speed (km/h)\n0,10\n1,45\n2,20", "dt=1 'columns.speed=Speed (km/h)'"),
        ("timestamp,timestamp_sample,v_speed[0]\n5000,1,10\n6000,2,45\n2005000,3,20", "time_unit=us"),
        ("stamp,a,car.speed\n1700000000000,1,\n1700000000500,,10\n1700000001500,,45\n1700000002500,,20", "trim_start"),
        ("Date,v\n01/02/2024 10:00:00,10\n01/02/2024 10:00:01,45\n01/02/2024 10:00:02,20", "date_order=dmy"),
    ],
)
def test_a_refusal_gives_all_the_settings_to_paste(rho, text, expected):
    with pytest.raises(InputError) as refusal:
        rho(log(text))
    settings = str(refusal.value).partition("Together: ")[2]
    assert expected in settings
    assert rho(log(text), *shlex.split(settings)) == [-15]


def test_rows_are_counted_within_each_episode(rho):
    path = log("episode,step,speed\na,0,10\nb,0,1\na,1,10\nb,1,2\na,2,45\nb,2,3\na,3,99\nb,3,99")
    assert rho(path, "dt=1") == [-15, 27]
    assert rho(path, "dt=0.5") == [-69, -69]


def test_one_unnamed_column_keeps_its_decimal_commas(rho):
    assert rho(log("10,5\n30,5\n20,5"), "dt=1", "columns.speed=0", "decimal=,") == [-0.5]


def test_a_label_that_starts_like_a_comment_is_a_row(rho):
    assert rho(log("episode,t,speed\n#a,0,10\n#a,2,45\nb,0,1\nb,2,1")) == [-15, 29]


def test_held_signals_meet_on_shared_rows_and_between_them(rho):
    path = log("t,speed,limit\n0,10,\n0,,50\n1,45,\n1.5,,30\n2,20,\n2,,30")
    assert rho(path, "hold=true", "formula=G(speed <= limit)") == [-15]


def test_a_trimmed_start_is_a_warning_and_keeps_a_crash(evidence, rho):
    found = evidence(log("t,speed\n0,\n1,10\n2,45\n3,20"), "hold=true", "trim_start=true")
    assert "Up to 1 s at the start of 1 episode(s) is unchecked" in found.analysis.caveats[0].text
    crashed = log("t,speed,crashed\n0,,1\n1,10,0\n2,10,\n3,10,")
    assert rho(crashed, "hold=true", "trim_start=true") == [-float("inf")]


def test_a_signal_that_falls_silent_is_a_warning(evidence):
    path = log("t,speed\n0,10\n0.1,10\n" + "".join(f"{t / 10},\n" for t in range(2, 21)))
    assert "speed was held for 1.9 s" in evidence(path, "hold=true").analysis.caveats[0].text
