"""Reads the JSON of the CARLA leaderboards 1 and 2 and of Bench2Drive, merged or in parts."""

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np

from stlrisk.risk.errors import suggestion

from ...errors import InputError
from ...settings.config import CompareConfig
from ...shared.agents import Agent, Findings
from ...shared.doubts import Doubt

BENCH2DRIVE_ROUTES = 220
_MOST_ROUTES = 1_000_000
_REPETITION = re.compile(r"(.+)_rep(\d{1,4})")
_STATUS = re.compile("Perfect|Completed|Started|Failed.*", re.DOTALL)
_NOT_THE_AGENT = re.compile("^Started|Simulation crashed", re.IGNORECASE)
_CRASHED = re.compile("crashed|couldn.t be set up|sensors were invalid", re.IGNORECASE)


def route_and_repetition(label: str) -> tuple[str, int]:
    """Split a label such as RouteScenario_7_rep2. One without a repetition is the first."""
    match = _REPETITION.fullmatch(label)
    return (match[1], int(match[2])) if match else (label, 0)


@dataclass(frozen=True)
class _Record:
    """One drive. `content` is the same in every file that holds a copy of it."""

    path: Path
    content: tuple[str, int]
    fields: dict[str, Any]
    route: str
    repetition: int
    status: str
    score: float  # NaN if there is none
    completion: float
    infractions: dict[str, int]

    @property
    def is_absent(self) -> bool:
        return self.status == "Started" or math.isnan(self.score + self.completion)

    @property
    def has_crashed(self) -> bool:
        return not self.is_absent and bool(_CRASHED.search(self.status))

    @property
    def is_success(self) -> bool:
        """As Bench2Drive defines it."""
        faults = [count for kind, count in self.infractions.items() if kind != "min_speed_infractions"]
        return self.status in ("Completed", "Perfect") and not any(faults)


@dataclass(frozen=True)
class Part:
    """One file. It may state how many drives it should hold (or else 0), and their means."""

    records: list[_Record]
    stated_count: int
    means: dict[str, float]
    is_merged: bool
    progress: tuple[float, float]  # the drives that are done, and all; NaN if it does not say

    @property
    def planned(self) -> int:
        return max(self.stated_count, len(self.records))

    @property
    def has_stale_records(self) -> bool:
        """Whether it holds more drives than it has got to. One may be under way."""
        done, total = self.progress
        return len({record.content for record in self.records}) > min(done + 1, total)


def read_part(path: Path, text: str) -> Part:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}); repair it, or run that part again") from None
    checkpoint = _object(_object(document).get("_checkpoint"))
    if not isinstance(checkpoint.get("records"), list):
        raise InputError(f"{path} has no list at _checkpoint.records; give the file as the leaderboard wrote it")
    seen: Counter[str] = Counter()
    records = [_record(path, place, fields, seen) for place, fields in enumerate(checkpoint["records"], 1)]
    overall = _object(checkpoint.get("global_record"))
    scores = _object(overall.get("scores_mean") or overall.get("scores"))
    stated = {
        "score_composed": _number(document.get("driving score", scores.get("score_composed"))),
        "score_route": _number(scores.get("score_route")),
        "success": _number(document.get("success rate")),
    }
    means = {name: mean for name, mean in stated.items() if math.isfinite(mean)}
    progress = checkpoint.get("progress")
    stated_progress = progress if isinstance(progress, list) and progress else [None]
    done, total = _number(stated_progress[0]), _number(stated_progress[-1])
    # A count that only repeats the number of records says nothing, since some of those may be there twice.
    counts = [count for count in (total, _number(document.get("eval num"))) if count > len(records)]
    stated_count = max(count for count in (0, *counts, _divisor(records, means)) if count <= _MOST_ROUTES)
    return Part(records, round(stated_count), means, "driving score" in document, (done, total))


def _object(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _divisor(records: Sequence[_Record], means: dict[str, float]) -> float:
    """Find the number of routes by which the stated driving score was divided. A merged file names it nowhere."""
    if not means.get("score_composed"):
        return 0
    divisor = float(np.nansum([record.score for record in records])) / means["score_composed"]
    return divisor if math.isfinite(divisor) and abs(divisor - round(divisor)) < 1e-3 * divisor else 0


def _record(path: Path, place: int, fields: Any, seen: Counter[str]) -> _Record:
    where = f"{path}, record {place}"
    for key, kind in (("route_id", str | int), ("status", str), ("scores", dict), ("infractions", dict)):
        if not isinstance(_object(fields).get(key), kind):
            raise InputError(f"{where} has no usable {key!r}; give the file as the leaderboard wrote it")
    if odd := [kind for kind, messages in fields["infractions"].items() if not isinstance(messages, list)]:
        raise InputError(f"{where}: {odd[0]} is not a list of messages; give the file as the leaderboard wrote it")
    scores = []
    for name in ("score_composed", "score_route"):
        written = fields["scores"].get(name, "absent")
        score = _number(written)
        is_blank = written is None or str(written).lower() == "nan"
        if not is_blank and not 0 <= score <= 100 + 1e-6:
            raise InputError(f"{where}: {name} is {written!r:.40}, and not a number from 0 to 100; repair it")
        scores.append(min(score, 100))
    label = str(fields["route_id"]).strip()
    content = json.dumps({key: value for key, value in fields.items() if key != "index"}, sort_keys=True)
    if not _REPETITION.fullmatch(label):  # leaderboard 1 tells repetitions apart only by their place in the file
        seen[content] += 1
    counts = {kind: len(messages) for kind, messages in fields["infractions"].items()}
    route, repetition = route_and_repetition(label)
    status = fields["status"].strip()
    if not _STATUS.fullmatch(status) and not _CRASHED.search(status):
        raise InputError(f"{where}: the status {status!r:.60} is not Perfect, Completed, Started or Failed; repair it")
    return _Record(path, (content, seen[content]), fields, route, repetition, status, scores[0], scores[1], counts)


def agent_of(name: str, parts: Sequence[Part], config: CompareConfig, findings: Findings) -> Agent:
    """Join an agent's files, so that no drive counts twice."""
    if config.crash_if:
        raise InputError(f"crash_if is for tables, and {name} is a leaderboard's result; leave it out")
    distinct = _without_copies(parts)
    drives: dict[tuple[str, str, int], list[_Record]] = defaultdict(list)
    for record in (record for part in distinct for record in part.records):
        drives[_group(record, config.group), record.route, record.repetition].append(record)
    numbered = 1 + max((repetition for _, _, repetition in drives), default=0)
    runs = math.ceil(config.repetitions / numbered) if config.repetitions else _runs(list(drives.values()), distinct)
    kept = [record for records in drives.values() for record in _that_count(records, runs)]
    if runs > 1 and len(distinct) > 1 and not config.repetitions:
        findings.notes.append(
            f"The files of {name} were taken as {runs} runs of one agent. If each is an agent, list them in "
            "`results`; if some only drive routes again, set `repetitions`."
        )
    if twice := sum(len(records) > runs for records in drives.values()):
        findings.warnings.append(
            f"{name} holds {twice} route(s) more often than the rest. Each counts once, by its worst drive that the "
            "simulator did not cut short."
        )
    agent = _agent(name, kept, config)
    if (stale := [part for part in distinct if part.has_stale_records]) and "progress" not in config.ignore:
        done, total = stale[0].progress
        findings.doubts.append(
            Doubt(
                f"{stale[0].records[0].path} holds {len(stale[0].records)} records, but its progress is {done:g} of "
                f"{total:g}, so some may be left from an earlier run.",
                f"If all are this agent's, set {config.extended('ignore', 'progress')}.",
            )
        )
    agent.has_unfinished_part = len(distinct) > 1 and any(part.progress[0] < part.progress[1] for part in distinct)
    agent.stated_repetitions = numbered * runs
    agent.stated_routes = _stated_routes(parts, distinct, kept, numbered, runs)
    stating = parts if len(parts) == 1 else [part for part in parts if part.is_merged]
    agent.stated_means = stating[0].means if len(stating) == 1 else {}
    for record in (record for records in drives.values() for record in records):
        if (length := _number(_object(record.fields.get("meta")).get("route_length"))) > 0:
            agent.lengths.setdefault(record.route, []).append(length)
    if _is_bench2drive(kept) and agent.stated_routes < BENCH2DRIVE_ROUTES and not config.routes:
        findings.notes.append(
            f"Bench2Drive's totals divide by {BENCH2DRIVE_ROUTES} routes, and some files here tell of fewer. If all "
            f"were meant to be driven, set routes={BENCH2DRIVE_ROUTES}."
        )
    return agent


def _without_copies(parts: Sequence[Part]) -> list[Part]:
    """Leave out each file whose records all stand in others, as a merged file's do beside its parts."""
    holders = Counter(content for part in parts for content in {record.content for record in part.records})
    kept = []
    for part in sorted(parts, key=lambda part: (not part.is_merged, len(part.records))):
        contents = {record.content for record in part.records}
        if contents and all(holders[content] > 1 for content in contents):
            holders.subtract(contents)
        else:
            kept.append(part)
    return kept


def _group(record: _Record, key: str | None) -> str:
    if key is None:
        return ""
    known: dict[str, object] = {"file": record.path.stem, "folder": record.path.parent.name}
    known |= {field: value for field, value in record.fields.items() if isinstance(value, str | int)}
    if key not in known:
        raise InputError(f"{record.path} has a record with no {key!r} for `group`. {suggestion(key, known)}")
    return str(known[key])


def _runs(drives: Sequence[Sequence[_Record]], parts: Sequence[Part]) -> int:
    """Count how often the whole benchmark was run: the usual number of different records with one label.

    It is more if the files planned more and a fifth of the labels have that many, as when the last run is unfinished.
    """
    counts = [len({record.content for record in records}) for records in drives] or [1]
    planned = sum(part.planned for part in parts) // len(counts)
    return max(median_low(counts), min(planned, int(np.quantile(counts, 0.8, method="higher"))))


def _that_count(records: Sequence[_Record], runs: int) -> list[_Record]:
    """Choose `runs` of the records with one label. Driving again mends a simulator's failure, and nothing else."""

    def order(record: _Record) -> tuple[bool, bool, float, bool]:
        is_lost = record.is_absent or bool(_NOT_THE_AGENT.search(record.status))
        is_copy = next(other for other in records if other.content == record.content) is not record
        return is_copy, is_lost, 0 if record.is_absent else record.score, record.is_success

    chosen = sorted(range(len(records)), key=lambda index: order(records[index]))[:runs]
    return [records[index] for index in sorted(chosen)]


def _is_bench2drive(records: Sequence[_Record]) -> bool:
    return any("scenario_name" in record.fields and "weather_id" in record.fields for record in records)


def _stated_routes(
    parts: Sequence[Part], distinct: Sequence[Part], kept: Sequence[_Record], numbered: int, runs: int
) -> int:
    """Count the routes that the files say there should be, those that they lack included."""
    held = len({record.route for record in kept})
    if held == BENCH2DRIVE_ROUTES and _is_bench2drive(kept):
        return held  # what an unfinished part lacks, another has made up
    by_one_file = 0
    for part in parts:
        labels = Counter((record.route, record.repetition) for record in part.records)
        repeats = min(runs, max(labels.values(), default=runs))
        by_one_file = max(by_one_file, math.ceil(part.stated_count / (numbered * repeats)))
    lacking = sum(part.planned - len(part.records) for part in distinct if not _is_superseded(part, distinct))
    drives_of_a_label = max(Counter((record.route, record.repetition) for record in kept).values(), default=1)
    by_all = math.ceil((len(kept) + lacking) / (numbered * drives_of_a_label))
    return max(held, by_one_file, by_all)


def _is_superseded(part: Part, parts: Sequence[Part]) -> bool:
    """Whether what a file lacks is told by others: it is merged from them, or one of them is the same job run again."""
    if part.planned == len(part.records) or part.is_merged:
        return True
    routes = {record.route for record in part.records}
    same_size = (other for other in parts if other.planned == part.planned and len(other.records) > len(part.records))
    return bool(routes) and any(routes <= {record.route for record in other.records} for other in same_size)


def _agent(name: str, records: Sequence[_Record], config: CompareConfig) -> Agent:
    """A crashed drive keeps the scores that it had earned, as in the benchmarks' totals, and is worst in all else."""
    absent = np.array([record.is_absent for record in records], bool)
    crashed = np.array([record.has_crashed for record in records], bool)
    values = {
        "score_composed": np.where(absent, np.nan, [record.score for record in records]),
        "score_route": np.where(absent, np.nan, [record.completion for record in records]),
        "success": np.where(absent, np.nan, [record.is_success for record in records]),
    }
    for kind in sorted({kind for record in records for kind in record.infractions}):
        counts = [record.infractions.get(kind, 0) for record in records]
        values.setdefault(kind, np.where(absent | crashed, np.nan, counts))
    return Agent(
        name=name,
        values=values,
        crashed=crashed,
        absent=absent,
        routes=[record.route for record in records],
        groups=[_group(record, config.group) for record in records] if config.group else None,
        repetitions=[record.repetition for record in records],
        penalties=[(each.infractions, _number(each.fields["scores"].get("score_penalty"))) for each in records],
        unit="route",
        is_leaderboard=True,
    )
