"""`stlrisk reproduce`: the paper's comparison in the authors' set-up, and the causes of each difference."""

from collections import Counter
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

from stlrisk.controllers.paper.rocbf import CLONE

from .. import console
from ..driving.resources import Resources
from ..errors import InputError
from ..judging import verdicts
from ..paper import design
from ..paper.study import Planned, Study, over_training_seeds, overlays, plan_variants
from ..paper.study_page import study_page
from ..planning.disk import bytes_at_least, require_room
from ..reporting import terminal, tracking
from ..settings.compose import compose
from ..settings.config import ReproduceConfig
from ..settings.request import PathLike, request_for
from ..settings.schema import build
from ..shared.manifest import Identity
from ..storage.files import write_atomically, write_csv
from ..storage.folder import Folder, new_path
from .results import FolderResult, may_keep_nothing
from .run import carry_out

_TABLES = ("findings.csv", "variants.csv", "training_seeds.csv")
_GET_THE_REST = f"The authors' barriers were not run. To add them, run `{CLONE}` and repeat this with rocbf=RO-CBF."


@may_keep_nothing
def reproduce(
    *arguments: str,
    rocbf: PathLike | None = None,
    episodes: int | None = None,
    seed: int | None = None,
    out: PathLike | Literal[False] | None = None,
    **keys: Any,
) -> FolderResult:
    """Do what `stlrisk reproduce` does: judge each of the paper's conclusions, and show why ours differ.

    Every key of the command is a keyword, or a "KEY=VALUE" string. `rocbf` is your clone of arobey1/RO-CBF. It returns
    the folder, with report.html and findings.csv.

    >>> reproduce(rocbf="RO-CBF", out="study").findings  # doctest: +SKIP
    """
    request = request_for(**locals())
    given = request.overrides
    data = compose("reproduce", given)
    config = build(ReproduceConfig, data)
    on_carla = config.sim["name"] == "carla"
    for key, _ in given:
        if key in ("sim.car", "sim.steering") or (key == "weights" and not on_carla):
            raise InputError(f"the study sets {key} itself on the stub; leave it out, or use `stlrisk run`")
    identity = {"seed": config.seed, "training": asdict(config.training), "training_seeds": config.training_seeds}
    outputs = (*_TABLES, "runs", "training_seeds")
    folder = Folder(new_path(config.out), "study", Identity(identity), config.episodes, outputs)
    folder.check()
    with Resources() as resources:
        planned = plan_variants(config, given, folder.path, resources.workplace())
        needed = sum(bytes_at_least(plan, own.path) for plan, own in planned.values())
        require_room(folder.path, needed, "fewer episodes")
        tracker = tracking.connect(config)
        with folder.locked():
            folder.manifest.simulator.name = config.sim["name"]
            folder.begin(data)
            console.say_how_to_resume(folder.path)
            results = _run_study(config, planned, folder.path, resources)
            for name, table in zip(_TABLES, (results.findings, results.table, results.training_seeds), strict=True):
                write_csv(folder.path / name, table)
            write_atomically(folder.path / "report.html", study_page(results, "" if config.rocbf else _GET_THE_REST))
            folder.finish()
            _summarise(results)
            if not config.rocbf:
                console.say(_GET_THE_REST)
            if tracker:
                tracker.log(_entry(folder, planned, results), folder.path)
    terminal.where(folder.path, tracker)
    return FolderResult(folder.path)


def _run_study(
    config: ReproduceConfig, planned: dict[design.Variant, Planned], path: Path, resources: Resources
) -> Study:
    evidence = {}
    for number, (variant, (plan, folder)) in enumerate(planned.items(), 1):
        console.say(f"{number} of {len(planned)}: {variant.label}")
        with folder.locked():
            evidence[variant] = carry_out(plan, folder, resources, siblings=[], report=False).evidence
    return Study(
        set_ups=design.set_ups(config.rocbf is not None, config.sim["name"] == "carla"),
        evidence=evidence,
        training_seeds=over_training_seeds(config, planned[design.IL_FULL], path),
        overlays=overlays(planned),
    )


def _summarise(results: Study) -> None:
    best = results.set_ups[0]
    console.say(f"\nThe paper's conclusions, with {best.label}:")
    console.say(results.evidence[best.variants[0]].reading)
    console.table(["spec", "the paper concludes", "here", "evidence"], results.judged[best])
    for warning in verdicts.all_warnings(results.analyses[best]):
        console.say(f"  {warning}")
    console.say("")
    for set_up in results.set_ups:
        console.say(f"{set_up.label}: {results.tally(set_up)}.")


def _entry(folder: Folder, planned: dict[design.Variant, Planned], results: Study) -> tracking.Entry:
    """Describe the study for MLflow. A variant has one controller, whose entry stands for the variant."""
    children = []
    for variant, evidence in results.evidence.items():
        key = f"{folder.manifest.id}-{variant.name}"
        run = planned[variant].folder
        (own,) = tracking.run_entry(run.path, run.manifest, evidence.verdict(), variant.name, key=key).children
        children.append(replace(own, name=variant.label))
    counts = Counter(results.findings["verdict"])
    return tracking.Entry(
        key=folder.manifest.id,
        name=f"reproduce {folder.path.resolve().name}",
        params={"set_up": results.set_ups[0].label, "episodes": folder.manifest.episodes},
        metrics=[(f"findings/{name}", float(counts[name]), 0) for name in ("holds", "undecided", "contradicted")],
        artifacts=[folder.path / name for name in ("report.html", *_TABLES)],
        children=children,
    )
