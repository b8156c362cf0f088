"""The paper's published values and conclusions, set against a run of its scenario and specs."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from stlrisk.risk import parse

from ..judging import verdicts
from ..judging.analysis import Analysis
from ..reporting.page import render
from ..reporting.run_page import Appendix
from ..settings.compose import SHIPPED, compose
from ..settings.config import ScenarioConfig
from ..settings.schema import build
from ..settings.specs import Spec
from ..settings.yaml_files import read_yaml
from ..shared.manifest import Identity, Manifest
from ..shared.verdict import Quantity

_VAR85, _VAR90, _VAR95 = (Quantity("var", beta) for beta in (0.85, 0.9, 0.95))
_VARS, _MEAN, _CVAR85 = (_VAR85, _VAR90, _VAR95), Quantity("mean"), Quantity("cvar", 0.85)
_FULL, _PARTIAL = ("il_full", "cbf_full"), ("il_partial", "cbf_partial")


class Claim(NamedTuple):
    """Each of `better` is less risky than each of `worse`, by each of `quantities`."""

    spec: str
    text: str
    better: tuple[str, ...]
    worse: tuple[str, ...]
    quantities: tuple[Quantity, ...]


CLAIMS = (
    Claim("phi1", "Full state beats partial state", _FULL, _PARTIAL, (_VAR85, _MEAN)),
    Claim("phi1", "CBF partial beats IL partial", ("cbf_partial",), ("il_partial",), (_VAR85, _MEAN)),
    Claim("phi1", "CBF full beats IL full on the mean", ("cbf_full",), ("il_full",), (_MEAN,)),
    Claim("phi1", "IL full beats CBF full in the tail", ("il_full",), ("cbf_full",), (_VAR85, _VAR95, _CVAR85)),
    Claim("phi2", "CBF full is best in steady state", ("cbf_full",), ("il_full", *_PARTIAL), (*_VARS, _MEAN)),
    Claim("phi3", "IL full is best in the transient", ("il_full",), ("cbf_full", *_PARTIAL), (*_VARS, _MEAN)),
    Claim("phi3", "CBF full beats CBF partial on VaR", ("cbf_full",), ("cbf_partial",), _VARS),
    Claim("phi4", "CBF full beats IL full on VaR", ("cbf_full",), ("il_full",), _VARS),
    Claim("phi4", "IL full beats CBF full on the mean", ("il_full",), ("cbf_full",), (_MEAN,)),
    Claim("phi5", "IL full is best at VaR 0.85 and 0.9", ("il_full",), ("cbf_full", *_PARTIAL), (_VAR85, _VAR90)),
    Claim("phi5", "CBF full is best at VaR 0.95", ("cbf_full",), ("il_full", *_PARTIAL), (_VAR95,)),
)
_STYLES = {"holds": "good", "contradicted": "bad", "undecided": "open"}


@cache
def published_values() -> pd.DataFrame:
    """Read the five CARLA tables of Lindemann, Jiang, Matni and Pappas, and give each row its `quantity`."""
    table = pd.read_csv(Path(__file__).with_name("published_carla.csv"))
    levels = zip(table["measure"], table["beta"], strict=True)
    return table.assign(quantity=pd.Series([Quantity(name, None if pd.isna(beta) else beta) for name, beta in levels]))


def _papers_specs(analysis: Analysis) -> dict[str, Spec]:
    """Find the run's specs that are the paper's, keyed by the paper's names."""
    file = read_yaml(SHIPPED / "specs" / "paper.yaml")
    theirs = {name: parse(text, file["params"]) for name, text in file["specs"].items()}
    ours = [spec for spec in analysis.specs if spec.clip == tuple(file["clip"])]
    return {name: spec for name, formula in theirs.items() for spec in ours if spec.formula == formula}


def _tables(analysis: Analysis, controllers: Sequence[str]) -> list[tuple[str, list[str], list[list[Any]]]]:
    tables = []
    for name, spec in _papers_specs(analysis).items():
        values = published_values()
        header: dict[str, None] = {}
        rows: dict[str, list[Any]] = {}
        for row in values[(values["spec"] == name) & values["controller"].isin(controllers)].to_dict("records"):
            ours = getattr(analysis.bounds(row["controller"], spec, row["quantity"], "paper"), row["side"])
            header[f"{row['quantity']} {row['side']}".removesuffix(" estimate")] = None
            cell = {"text": f"{ours:.3f}", "small": f"{row['value']:g}", "style": "number"}
            rows.setdefault(row["controller"], [row["controller"]]).append(cell)
        if rows:
            tables.append((name, ["Controller", *header], list(rows.values())))
    return tables


def judge(analysis: Analysis, spec: Spec, claim: Claim) -> tuple[str, str]:
    """Give a verdict and its evidence. A claim holds if all its comparisons are won, and fails if any is lost."""
    rankings = {q: analysis.ranking(spec, q, shared=len(claim.quantities)) for q in claim.quantities}
    pairs = [(q, a, b) for q in claim.quantities for a in claim.better for b in claim.worse]
    won = sum(rankings[q].less_risky(a, b) for q, a, b in pairs)
    lost = [f"{b} beats {a} by {q}" for q, a, b in pairs if rankings[q].less_risky(b, a)]
    evidence = f"{won} of {len(pairs)} comparisons agree"
    if lost:
        evidence += f", {len(lost)} disagree: {lost[0]}"
    for name in (*claim.better, *claim.worse):
        if analysis.scores[name].crashed.any():
            evidence += f"; {verdicts.named(analysis, name)}"
    if lost:
        return "contradicted", evidence
    return "holds" if won == len(pairs) else "undecided", evidence


class Finding(NamedTuple):
    spec: str
    finding: str
    verdict: str
    evidence: str

    @property
    def cell(self) -> dict[str, str]:
        return {"text": self.verdict, "style": _STYLES[self.verdict]}


def findings(analysis: Analysis, controllers: Sequence[str]) -> list[Finding]:
    specs = _papers_specs(analysis)
    rows = [
        (claim.spec, claim.text, *judge(analysis, specs[claim.spec], claim))
        for claim in CLAIMS
        if claim.spec in specs and {*claim.better, *claim.worse} <= set(controllers)
    ]
    if "phi1" in specs and controllers:
        lower, _, upper = analysis.bounds(controllers[0], specs["phi1"], _CVAR85, "paper")
        low, high = specs["phi1"].support or (0, 0)
        verdict = "holds" if upper - lower > high - low else "contradicted"
        evidence = f"it is {upper - lower:.2f} wide and the cost's range is {high - low:g}"
        rows.append(("phi1", "Its CVaR interval is too wide to use", verdict, evidence))
    if "phi2" in specs and "cbf_full" in controllers:
        bounds = analysis.bounds("cbf_full", specs["phi2"], _VAR95)
        certificate = verdicts.certificate(analysis, "cbf_full", specs["phi2"], _VAR95)
        verdict = {"safe": "holds", "unsafe": "contradicted"}.get(certificate, "undecided")
        rows.append(("phi2", "CBF full is safe at VaR 0.95", verdict, f"the upper bound is {bounds.upper:.3f}"))
    return sorted((Finding(*row) for row in rows), key=lambda finding: finding.spec)


def _why_the_winner_differs(analysis: Analysis, controllers: Sequence[str]) -> str:
    """Explain, if the paper's four controllers ran, why phi1 has another winner than in the paper."""
    spec = _papers_specs(analysis).get("phi1")
    have_all_run = {*_FULL, *_PARTIAL} <= set(controllers)
    if spec is None or not have_all_run or verdicts.winner(analysis, spec, _VAR85) != "cbf_partial":
        return ""
    return (
        "The paper finds CBF partial among the worst, and here it is the least risky on phi1, because our camera "
        "network errs far less than theirs did while its margin for that error keeps it near the path; "
        "the command stlrisk reproduce measures this and each other cause, with the authors' own barriers."
    )


def beside_the_paper(analysis: Analysis, manifest: Manifest, origin: str) -> Appendix:
    """Set a run's results beside the paper's, for its report. Empty unless it has the paper's scenario and specs."""
    controllers = [name for name in analysis.scores if manifest.controllers.is_built_in(name)]
    if not controllers or not _papers_specs(analysis) or not _is_papers_scenario(manifest.identity):
        return Appendix()
    html = render(
        "paper/beside.html",
        origin=origin,
        confidence=f"{1 - analysis.risk.delta:.10g}",
        tables=_tables(analysis, controllers),
        findings=[[each.spec, each.finding, each.cell, each.evidence] for each in findings(analysis, controllers)],
    )
    return Appendix(_why_the_winner_differs(analysis, controllers), html)


def _is_papers_scenario(identity: Identity) -> bool:
    """Whether the scenario is the default one, with the start errors at either point of the car."""
    scenario = build(ScenarioConfig, compose("run", [])["scenario"])
    default = Identity({"scenario": asdict(scenario)}).flattened()
    own = {key: value for key, value in identity.flattened().items() if key.startswith("scenario.")}
    own.pop("scenario.initial.point", None)
    return bool(own) and all(value == default.get(key) for key, value in own.items())


@cache
def carla_runs() -> pd.DataFrame:
    """c_e in three runs of the authors' CBF full on CARLA, read by program off their plots in arobey1/RO-CBF."""
    return pd.read_csv(Path(__file__).with_name("published_runs.csv"))
