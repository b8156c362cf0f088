"""What a run's manifest means for its verdicts."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from stlrisk.risk import Looks
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim.scenario import samples_in

from ..judging.analysis import Analysis, Quantity, Stopping
from ..judging.caveats import Caveat
from ..judging.evidence import Evidence, reading
from ..judging.scores import Scores
from ..settings.compose import flatten
from ..settings.config import RiskLevels
from ..settings.specs import Spec
from .manifest import Manifest
from .search_folder import method_of
from .stored_episodes import course_line
from .traces import Store


def stopping_of(manifest: Manifest, delta: float) -> Stopping | None:
    if not manifest.first_look:
        return None
    spec, measure, beta = manifest.identity["stop_on"]
    looks = Looks(manifest.first_look, delta, manifest.first_cap)
    return Stopping(manifest.identity["stop"], spec, Quantity(measure, beta), looks, manifest.stop_shared)


def analysis_of(
    manifest: Manifest, specs: Sequence[Spec], scores: dict[str, Scores], risk: RiskLevels, caveats: Sequence[Caveat]
) -> Analysis:
    """`caveats` are those about the specs. The manifest gives those about the traces."""
    return Analysis(
        specs,
        scores,
        risk,
        paired=True,
        stopping=stopping_of(manifest, risk.delta),
        caveats=[*map(Caveat, trace_warnings(manifest)), *caveats],
        withheld=manifest.withheld,
        has_first_methods=manifest.made_in_format == 1,
    )


def trace_warnings(manifest: Manifest) -> list[str]:
    warnings = [*manifest.warnings, *retry_warnings(manifest)]
    warnings += [f"{name} stopped the run with an error: {error}." for name, error in manifest.failed.items()]
    if manifest.driven and not manifest.complete:
        warnings.append(
            f"The run has not finished its extension to {manifest.episodes} episodes. These results are of the "
            "episodes that it last finished with."
        )
    if manifest.command == "search" and method_of(manifest) == 1:
        warnings.append(
            "An earlier stlrisk began this search, which followed one margin, the spec's robustness. It can miss a "
            "crash or another way to fail, so rely only on the proven bound, or search again in another out."
        )
    if unchecked := [name for name in manifest.unchecked if name not in manifest.withheld]:
        warnings.append(
            f"An earlier stlrisk drove {', '.join(unchecked)} without checking that the episodes are independent. They "
            "are not if it draws one random number for many cars; drive it again in another out to be sure."
        )
    if manifest.extended_from and not manifest.first_look and max(manifest.driven.values()) > manifest.extended_from:
        warnings.append(
            f"The run was extended after its results for {manifest.extended_from} episodes were known. If they were "
            "the reason, the bounds can be optimistic; stop=safe allows for such looks."
        )
    return warnings


def retry_warnings(manifest: Manifest) -> list[str]:
    if not manifest.retries:
        return []
    return [
        f"Simulator failures lost {len(manifest.retries)} episode attempt(s), which were run again. That flatters a "
        "controller if they struck as it was about to crash; manifest.json lists them."
    ]


def duration_of(manifest: Manifest) -> float:
    """Seconds from an episode's first sample to its last."""
    scenario = manifest.identity["scenario"]
    return float((samples_in(scenario["duration"], scenario["dt"]) - 1) * scenario["dt"])


def evidence_of(
    path: Path, manifest: Manifest, analysis: Analysis, notes: list[str], until: UntilKind | None
) -> Evidence:
    identity = manifest.identity
    scenario = identity["scenario"]
    store = Store(path, scenario)
    counts = [len(scores) for scores in analysis.scores.values()]
    return Evidence(
        analysis=analysis,
        origin=origin_of(manifest),
        reading=reading(counts, [duration_of(manifest)], f"a time step of {scenario['dt']:g} s"),
        notes=[*notes, *_collisions(manifest), *analysis.notes()],
        fetch=lambda name, wanted: store.episodes(identity["controllers"].index(name), wanted),
        dt=scenario["dt"],
        until=until,
        course=course_line(path, manifest),
        settings=flatten({key: identity[key] for key in ("sim", "seed", "scenario", "digests")}),
        papers=tuple(manifest.papers),
    )


def _collisions(manifest: Manifest) -> list[str]:
    counts = Counter((collision.controller, collision.hit) for collision in manifest.collisions)
    return [f"{name} hit {what} in {count} episode(s)." for (name, what), count in counts.items()]


def stub_named(car: object) -> str:
    return f"the stub simulator ({car if isinstance(car, str) else 'a car from a file'})"


def origin_of(manifest: Manifest) -> str:
    if manifest.simulator == "stub":
        return stub_named(manifest.identity["sim"]["car"])
    return f"the CARLA server at {', '.join(manifest.carla) or 'sim.servers'}"
