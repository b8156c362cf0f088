"""Stores the tables and the report of a run or a scoring."""

from pathlib import Path

from ..judging.evidence import Evidence
from ..reporting.run_page import Appendix, run_page
from ..shared.verdict import Verdict
from ..storage.files import write_atomically, write_csv
from ..storage.run_folder import RunFolder


def write_tables(path: Path, verdict: Verdict) -> None:
    for name, table in vars(verdict.tables).items():
        write_csv(path / f"{name}.csv", table)


def write_report(path: Path, verdict: Verdict, evidence: Evidence, run: RunFolder | None) -> None:
    """Write report.html. `run` is the folder that has the traces, unless they are logs."""
    appendix = Appendix()
    if run:
        from ..paper.published import beside_the_paper  # here, since logs need nothing of the paper

        appendix = beside_the_paper(evidence.analysis, run.manifest, run.origin)
    write_atomically(path / "report.html", run_page(verdict, evidence.examples(), appendix))
