"""Writes results as the CARLA leaderboards and Bench2Drive lay them out."""

import json
from pathlib import Path

KINDS = ("collisions_pedestrian", "collisions_vehicle", "red_light", "route_dev", "min_speed_infractions")


def record(route, score, status=None, repetition=0, completion=100.0, length=150.0, seconds=60.0, **infractions):
    """A drive. Unless told otherwise, one that lost points hit a vehicle. `repetition=None` is leaderboard 1's form."""
    counts = infractions or {"collisions_vehicle": int(score < 100)}
    return {
        "route_id": f"RouteScenario_{route}" + ("" if repetition is None else f"_rep{repetition}"),
        "status": status or ("Completed" if any(counts.values()) else "Perfect"),
        "infractions": {kind: ["a message"] * counts.get(kind, 0) for kind in (*KINDS, *counts)},
        "scores": {"score_route": completion, "score_penalty": score / (completion or 1), "score_composed": score},
        "meta": {"route_length": length, "duration_game": 20.0, "duration_system": seconds},
    }


def records(scores, **fields):
    return [record(route, float(score), **fields) for route, score in enumerate(scores)]


def _saved(path, document):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(json.dumps(document, indent=1))
    return str(path)


def part(path, drives, total=None):
    """What one job writes."""
    numbered = [{"index": index} | drive for index, drive in enumerate(drives)]
    checkpoint = {"global_record": {}, "progress": [len(drives), total or len(drives)], "records": numbered}
    return _saved(path, {"_checkpoint": checkpoint, "entry_status": "Finished"})


def merged(path, drives, total=220):
    """What Bench2Drive's merging writes: its totals divide by `total`, however many records there are."""
    clean = [d for d in drives if not any(v for k, v in d["infractions"].items() if k != "min_speed_infractions")]
    totals = {
        "driving score": sum(drive["scores"]["score_composed"] for drive in drives) / total,
        "success rate": sum(drive["status"] in ("Completed", "Perfect") for drive in clean) / total,
        "eval num": len(drives),
    }
    return _saved(path, {"_checkpoint": {"records": drives}} | totals)


def simulated(rng, difficulty, skill):
    """Driving scores on routes of these difficulties: 100 on a clean drive, and else a penalised part of the route."""
    is_clean = rng.random(len(difficulty)) < (skill - difficulty).clip(0.02, 0.98)
    return (100 * (is_clean + ~is_clean * 0.6 * rng.uniform(0.2, 1, len(difficulty)))).round(6)
