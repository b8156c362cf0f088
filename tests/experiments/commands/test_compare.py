from pathlib import Path

import pandas as pd
import pytest
from commands import mlflow_runs
from leaderboards import part, records
from manual import blocks


@pytest.mark.slow
def test_the_docs_example_prints_stores_and_logs_what_it_says(root, printed):
    script, commands, shown, *_ = blocks(root / "docs/compare.md")
    exec(script.text, {})
    assert printed(*commands.commands()[-1][1:], "out=out").startswith(shown.text)
    summary = pd.read_csv("out/summary.csv")
    assert ",".join(summary) == "controller,metric,measure,beta,lower,estimate,upper,n"
    assert ",".join(pd.read_csv("out/decisions.csv")) == "spec,measure,beta,controller,verdict,other,delta"
    page = Path("out/report.html").read_text()
    assert page.count("data:image/png") == 4 and "Where they differ most" in page
    client, runs = mlflow_runs()
    by_name = {run.info.run_name: run for run in runs}
    assert by_name["mine"].data.metrics["score/mean/lower"] == pytest.approx(summary["lower"][0])
    assert "mine is better" in by_name["compare out"].data.tags["verdicts"]
    assert "report.html" in {file.path for file in client.list_artifacts(by_name["compare out"].info.run_id)}


def test_score_and_compare_point_to_each_other(cases, refused):
    part("uniad.json", records([100, 60]))
    Path("episodes.csv").write_text("agent,seed,gap\na,0,1.5\na,1,2.5\n")
    for path in ("uniad.json", "episodes.csv", "logs/monitor.csv", "logs/evaluations.npz"):
        assert "stlrisk compare" in refused("score", f"traces={path}", "formula=G(gap > 0)", "tracking=false")
    trace = pd.DataFrame({"t": [0.1 * step for step in range(9)], "gap": 1.0})
    trace.to_csv("one.csv", index=False)
    pd.concat([trace.assign(episode=0), trace.assign(episode=1)]).to_csv("two.csv", index=False)
    for path in ("one.csv", "two.csv"):
        assert "stlrisk score" in refused("compare", f"results={path}", "tracking=false")
