"""The page of `stlrisk reproduce`. Every sentence about an outcome is computed from it."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from stlrisk.risk import Bounds
from stlrisk.sim.scene import camera_error

from ..judging import verdicts
from ..reporting.page import colour, embed, figure, render, style
from ..shared.verdict import Quantity
from .design import CAUSES, DEMONSTRATIONS, IN_THE_LOOP, PAPERS_CONTROLLERS, Cause, Variant, loop_timings
from .published import carla_runs, published_values
from .study import Study

_SATISFIED = Quantity("satisfied")
_NEAR = 0.05
"""How far a published satisfaction rate may lie outside our interval and count as matched."""
_LAUNCH = 5.0  # s


def study_page(study: Study, missing: str) -> str:
    best = study.set_ups[0]
    analysis = study.analyses[best]
    with style():
        pictures = {"overlay": _overlay_picture(study), "seeds_picture": _seeds_picture(study)}
    return render(
        "paper/study.html",
        best=best.label,
        tally=study.tally(best),
        reading=study.evidence[best.variants[0]].reading,
        origin=study.evidence[best.variants[0]].origin,
        confidence=f"{1 - analysis.risk.delta:.10g}",
        camera=camera_error.LABEL,
        missing=missing,
        cautions=verdicts.all_warnings(analysis),
        formulas=[[spec.name, spec.label] for spec in analysis.specs],
        labels=[set_up.label for set_up in study.set_ups],
        conclusions=list(_conclusions(study)),
        evidence=study.judged[best],
        rates=list(_published(study, only_rates=True)),
        values=list(_published(study, only_rates=False)),
        peaks=list(_peaks(study)),
        specs=[spec.name for spec in analysis.specs],
        causes=[(cause, rows) for cause in CAUSES if (rows := list(_changes(study, cause)))],
        loops=[_loop(study, plain, name) for plain, name in IN_THE_LOOP.items() if plain in study.evidence],
        seeds=list(_seeds(study)),
        seed_count=study.training_seeds["training_seed"].nunique(),
        unexplained=list(_unexplained(study)),
        variants=[[_named(study, variant), *_cells(study, variant)] for variant in study.evidence],
        **pictures,
    )


def _conclusions(study: Study) -> Iterator[list[Any]]:
    for across in zip(*study.judged.values(), strict=True):
        yield [across[0].spec, across[0].finding, *(each.cell for each in across)]
    yield ["", "", *(study.tally(set_up) for set_up in study.set_ups)]


def _published(study: Study, only_rates: bool) -> Iterator[list[Any]]:
    for row in published_values().to_dict("records"):
        quantity = row["quantity"]
        if only_rates != (quantity == _SATISFIED):
            continue
        cells = []
        for analysis in study.analyses.values():
            spec = next(spec for spec in analysis.specs if spec.name == row["spec"])
            bounds = analysis.bounds(row["controller"], spec, quantity, "paper")
            is_far = only_rates and not _matches(bounds, row["value"])
            cells.append({"text": f"{getattr(bounds, row['side']):.3f}", "style": "bad" if is_far else "number"})
        what = [] if only_rates else [f"{quantity} {row['side']}"]
        yield [row["spec"], row["controller"], *what, f"{row['value']:g}", *cells]


def _matches(rate: Bounds, published: float) -> bool:
    return rate.lower - _NEAR <= published <= rate.upper + _NEAR


def _bounds(study: Study, variant: Variant, quantity: Quantity | None = None) -> dict[str, Bounds]:
    """Bound a variant's risk on each spec, by the headline VaR unless another quantity is given."""
    analysis = study.evidence[variant].analysis
    quantity = quantity or analysis.headline
    return {spec.name: analysis.bounds(variant.controller, spec, quantity) for spec in analysis.specs}


def _named(study: Study, variant: Variant) -> dict[str, str]:
    scores = study.evidence[variant].analysis.scores[variant.controller]
    crashes = verdicts.crashes(int(scores.crashed.sum()), len(scores)) if scores.crashed.any() else ""
    return {"text": variant.label, "small": crashes, "style": ""}


def _cells(study: Study, variant: Variant) -> list[dict[str, str]]:
    rates = _bounds(study, variant, _SATISFIED)
    return [
        {"text": f"{var.estimate:.2f}", "small": f"{rates[spec].estimate:.3f}", "style": "number"}
        for spec, var in _bounds(study, variant).items()
    ]


def _changes(study: Study, cause: Cause) -> Iterator[list[Any]]:
    for before, after in cause.changes:
        if before not in study.evidence or after not in study.evidence:
            continue
        cells = []
        risks = zip(_bounds(study, before).values(), _bounds(study, after).values(), strict=True)
        for (was, now), old, new in zip(risks, _cells(study, before), _cells(study, after), strict=True):
            shade = f"number {_change_of_risk(was, now)}".strip()
            cells.append({key: f"{old[key]} → {new[key]}" for key in ("text", "small")} | {"style": shade})
        yield [_named(study, before), _named(study, after), *cells]


def _change_of_risk(before: Bounds, after: Bounds) -> str:
    """Say if a risk has fallen ("good") or risen ("bad"), by intervals that do not meet."""
    if after.lower > before.upper:
        return "bad"
    return "good" if after.upper < before.lower else ""


def _loop(study: Study, plain: Variant, published_as: str) -> dict[str, Any]:
    """Lay out a controller at every timing of the authors' loop, with the specs that those mend and worsen."""
    rates = published_values().query(f"measure == 'satisfied' and controller == '{published_as}'")
    published = dict(zip(rates["spec"], rates["value"], strict=True))
    before = _bounds(study, plain, _SATISFIED)
    rows: list[list[Any]] = [["Published", *({"text": f"{published[spec]:g}", "style": "number"} for spec in before)]]
    moves: Counter[tuple[str, str]] = Counter()
    timings = loop_timings(plain)
    for timing, variant in ({"our loop, as in the tables above": plain} | timings).items():
        cells = []
        for (spec, rate), own in zip(_bounds(study, variant, _SATISFIED).items(), _cells(study, variant), strict=True):
            move = _move(before[spec], rate, published[spec])
            moves[move, spec] += 1
            cells.append({"text": own["small"], "small": own["text"], "style": f"number {move}".strip()})
        rows.append([_named(study, variant) | {"text": timing}, *cells])

    def specs_that_are(move: str) -> str:
        counted = [f"{spec} (at {moves[move, spec]} of {len(timings)})" for spec in before if moves[move, spec]]
        return ", ".join(counted) or "nothing"

    return {"label": plain.label, "rows": rows, "mends": specs_that_are("good"), "worsens": specs_that_are("bad")}


def _move(before: Bounds, after: Bounds, published: float) -> str:
    """Say if a rate is nearer the published one ("good") or further ("bad"), by intervals that do not meet."""
    if after.lower <= before.upper and before.lower <= after.upper:
        return ""
    return "good" if abs(after.estimate - published) < abs(before.estimate - published) else "bad"


def _peaks(study: Study) -> Iterator[list[str]]:
    """List the largest abs(c_e) in the first seconds of each run, on CARLA and on the stub."""
    launches = carla_runs().query(f"t <= {_LAUNCH}").groupby("episode")["c_e"]
    yield ["their CBF full on CARLA", *(f"{c_e.abs().max():.2f}" for _, c_e in launches)]
    for label, runs in study.overlays.items():
        yield [label, *(f"{np.abs(run.signals['c_e'][0, run.t <= _LAUNCH]).max():.2f}" for run in runs)]


def _overlay_picture(study: Study) -> str:
    picture = figure(11, 3.6)
    panels = picture.subplots(1, 3, sharey=True)
    for number, (axes, (_, real)) in enumerate(zip(panels, carla_runs().groupby("episode"), strict=True)):
        axes.plot(real["t"], real["c_e"], c="k", lw=2.2, label="their CBF full on CARLA")
        for index, (label, runs) in enumerate(study.overlays.items()):
            run = runs[number]
            axes.plot(run.t, run.signals["c_e"][0], c=colour(index), lw=1.1, label=f"{label}, on the stub")
        for limit in (-2.25, 2.25):
            axes.axhline(limit, c="k", lw=0.6, ls=":")
        start = f"From {real['start_c_e'].iloc[0]:g} m and {real['start_theta_e'].iloc[0]:g} rad"
        axes.set(title=start, xlabel="t (s)", xlim=(0, real["t"].max()))
    panels[0].set_ylabel("c_e (m)")
    picture.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return embed(picture)


def _seeds_picture(study: Study) -> str:
    table = study.training_seeds.query("spec == 'phi1'")
    published = published_values().query("spec == 'phi1' and measure == 'satisfied'").set_index("controller")
    picture = figure(11, 3.0)
    rates, risks = picture.subplots(1, 2, sharey=True)
    for index, (name, own) in enumerate(table.groupby("controller", sort=False)):
        place = own["demonstrations"].map({kind.name: row for row, kind in enumerate(DEMONSTRATIONS)})
        spread = 0.2 * own["training_seed"] / own["training_seed"].nunique()
        y = place + 0.3 * index - 0.25 + spread
        for axes, column in ((rates, "satisfied"), (risks, "var")):
            axes.plot(own[column], y, "o", c=colour(index), ms=4, alpha=0.7, label=name)
        rates.axvline(published["value"][str(name)], c=colour(index), lw=1, ls="--", label=f"{name}, published")
    rates.set_yticks(range(len(DEMONSTRATIONS)), [kind.label for kind in DEMONSTRATIONS])
    rates.set(xlabel="share of episodes that satisfy phi1", xlim=(-0.03, 1.03), ylim=(len(DEMONSTRATIONS) - 0.5, -0.5))
    risks.set(xlabel="VaR 0.85 of phi1's cost")
    picture.legend(*rates.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return embed(picture)


def _seeds(study: Study) -> Iterator[list[str]]:
    table = study.training_seeds.query("spec == 'phi1'")
    for kind in DEMONSTRATIONS:
        own = table[table["demonstrations"] == kind.name].pivot(index="training_seed", columns="controller")
        rates = (own["satisfied"][name] for name in ("il_full", "il_partial"))
        ranges = [f"{rate.median():.2f} ({rate.min():.2f} to {rate.max():.2f})" for rate in rates]
        yield [kind.label, *ranges, f"{(own['var']['il_full'] < own['var']['il_partial']).sum()} of {len(own)}"]


def _unexplained(study: Study) -> Iterator[str]:
    best = study.set_ups[0]
    for across in zip(*study.judged.values(), strict=True):
        if across[0].verdict == "contradicted":
            holding = [own.label for own, found in zip(study.set_ups, across, strict=True) if found.verdict == "holds"]
            where = f"It holds only with {'; '.join(holding)}." if holding else "It holds in no set-up."
            yield f"{across[0].spec}: “{across[0].finding}” is contradicted. {where}"
    rates = published_values().query("measure == 'satisfied'")
    for name, variant in zip(PAPERS_CONTROLLERS, best.variants, strict=True):
        ours = _bounds(study, variant, _SATISFIED)
        own = rates[rates["controller"] == name]
        misses = [
            f"{spec} {ours[spec].estimate:.2f} against {value:g}"
            for spec, value in zip(own["spec"], own["value"], strict=True)
            if not _matches(ours[spec], value)
        ]
        if misses:
            yield f"The satisfaction rates of {variant.label} differ from the published ones: {', '.join(misses)}."
