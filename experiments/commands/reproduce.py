"""`stlrisk reproduce`: the paper's comparison in the authors' set-up, and the causes of each difference."""

import math
from dataclasses import asdict, replace
from pathlib import Path

from stlrisk.controllers.loading import builtin
from stlrisk.controllers.paper.rocbf import CLONE
from stlrisk.sim import Noise, simulate

from .. import console, tracking
from ..driving.disk import bytes_at_least, require_room
from ..driving.execution import execute
from ..driving.resources import Resources
from ..driving.study import Planned, plan_variants
from ..driving.training_seeds import over_training_seeds
from ..errors import InputError
from ..judging import verdicts
from ..report import terminal
from ..report.study import Overlay, Study, carla_runs
from ..report.study_page import write_study_report
from ..settings import overrides, study
from ..settings.compose import compose
from ..settings.config import ReproduceConfig
from ..settings.schema import build
from ..storage.files import write_csv
from ..storage.folder import Folder, new_path

_TABLES = ("findings.csv", "variants.csv", "training_seeds.csv")
_GET_THE_REST = f"The authors' barriers were not run. To add them, run `{CLONE}` and repeat this with rocbf=RO-CBF."


def reproduce(*arguments: str) -> Path:
    """Do what `stlrisk reproduce` does: judge each of the paper's conclusions, and show why ours differ.

    Args:
        arguments: the command's overrides, each "KEY=VALUE". "rocbf=PATH" names your clone of arobey1/RO-CBF.

    Returns:
        The folder, with report.html and findings.csv.

    >>> reproduce("rocbf=RO-CBF", "out=study")  # doctest: +SKIP
    """
    given = overrides.parse(arguments)
    data = compose("reproduce", given)
    config = build(ReproduceConfig, data)
    on_carla = config.sim["name"] == "carla"
    for key, _ in given:
        if key in ("sim.car", "sim.steering") or (key == "weights" and not on_carla):
            raise InputError(f"the study sets {key} itself on the stub; leave it out, or use `stlrisk run`")
    identity = {"seed": config.seed, "training": asdict(config.training), "training_seeds": config.training_seeds}
    folder = Folder(new_path(config.out), "study", identity, config.episodes, (*_TABLES, "runs", "training_seeds"))
    folder.check()
    with Resources() as resources:
        planned = plan_variants(config, given, folder.path, resources)
        require_room(
            folder.path, sum(bytes_at_least(plan, own.path) for plan, own in planned.values()), "fewer episodes"
        )
        tracker = tracking.connect(config)
        with folder.locked():
            folder.begin(data, replace(folder.manifest, simulator=config.sim["name"]))
            console.say(f"Saving to {folder.path}; to resume, repeat the command with out={folder.path}")
            results = _conduct(config, planned, folder.path, resources)
            for name, table in zip(_TABLES, (results.findings, results.table, results.training_seeds), strict=True):
                write_csv(folder.path / name, table)
            write_study_report(folder.path, results, "" if config.rocbf else _GET_THE_REST)
            folder.finish()
            _summarise(results)
            if not config.rocbf:
                console.say(_GET_THE_REST)
            if tracker:
                tracker.log(_entry(folder, planned, results), folder.path)
    terminal.where(folder.path, tracker)
    return folder.path


def _conduct(config: ReproduceConfig, planned: dict[study.Variant, Planned], path: Path, resources: Resources) -> Study:
    evidence = {}
    for number, (variant, (plan, folder)) in enumerate(planned.items(), 1):
        console.say(f"{number} of {len(planned)}: {variant.label}")
        with folder.locked():
            evidence[variant] = execute(plan, folder, resources, announce=False, with_report=False)
    overlaid = (study.THEIR_FULL, study.THEIR_FULL.kinematic(), study.OUR_FULL)
    return Study(
        set_ups=study.set_ups(config.rocbf is not None, config.sim["name"] == "carla"),
        evidence=evidence,
        training_seeds=over_training_seeds(config, planned[study.IL_FULL].plan, path),
        overlays=[_as_in_their_runs(variant, planned[variant]) for variant in overlaid if variant in planned],
    )


def _as_in_their_runs(variant: study.Variant, planned: Planned) -> Overlay:
    """From the starts of their three recorded runs, which had no noise, and no rule that ended them off the road."""
    scenario = planned.plan.venue.scenario
    runs = []
    for c_e, theta_e in carla_runs()[["start_c_e", "start_theta_e"]].drop_duplicates().to_numpy().tolist():
        start = replace(scenario.initial, cross_track=(c_e, c_e), heading=(theta_e, theta_e))
        calm = replace(scenario, initial=start, noise=Noise(0), off_road=math.inf)
        runs.append(simulate(builtin(planned.plan.sources[0]), calm, 1))
    return Overlay(variant.label, runs)


def _summarise(results: Study) -> None:
    best = results.set_ups[0]
    console.say(f"\nThe paper's conclusions, with {best.label}:")
    console.say(results.evidence[best.variants[0]].reading)
    console.table(["spec", "the paper concludes", "here", "evidence"], results.judged[best])
    for warning in verdicts.all_warnings(results.analysis(best)):
        console.say(f"  {warning}")
    console.say("")
    for set_up in results.set_ups:
        console.say(f"{set_up.label}: {results.tally(set_up)}.")


def _entry(folder: Folder, planned: dict[study.Variant, Planned], results: Study) -> tracking.Entry:
    """A variant has one controller, so that controller's record stands for it."""
    children = []
    for variant, evidence in results.evidence.items():
        key = f"{folder.manifest.id}-{variant.name}"
        (own,) = tracking.comparison(planned[variant].folder, evidence, variant.name, key=key).children
        children.append(replace(own, name=variant.label))
    counts = results.findings["verdict"].value_counts()
    return tracking.Entry(
        key=folder.manifest.id,
        name=f"reproduce {folder.path.resolve().name}",
        params={"set_up": results.set_ups[0].label, "episodes": folder.manifest.episodes},
        metrics=[
            (f"findings/{name}", float(counts.get(name, 0)), 0) for name in ("holds", "undecided", "contradicted")
        ],
        artifacts=[folder.path / name for name in ("report.html", *_TABLES)],
        children=children,
    )
