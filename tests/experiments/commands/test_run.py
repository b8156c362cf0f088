import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from commands import LANE, QUICK, mlflow_runs, tables, traces

from stlrisk.experiments import example, run, score
from stlrisk.experiments.cli import main
from stlrisk.experiments.planning.plan import Planner
from stlrisk.experiments.settings.compose import SHIPPED, named_sweep
from stlrisk.experiments.settings.overrides import Override
from stlrisk.risk import Looks, var_bounds
from stlrisk.sim.simulator import Workplace

pytestmark = pytest.mark.usefixtures("here")
make_plan = Planner(Workplace()).plan


@pytest.mark.slow
def test_the_papers_comparison_end_to_end(capsys):
    assert main(["run", "episodes=40"]) == 0
    (out,) = Path("outputs").iterdir()
    risk, rho, table = pd.read_csv(out / "risk.csv"), pd.read_csv(out / "robustness.csv"), traces(out)
    assert ",".join(risk) == "controller,spec,measure,beta,method,lower,estimate,upper,n,delta"
    assert ",".join(rho) == "controller,episode,spec,robustness,satisfied"
    assert (
        ",".join(table)
        == "controller,episode,t,c_e,theta_e,v,d,theta_t_dot,u,x,y,throttle,brake,progress,crashed,ending"
    )
    assert (len(risk), len(rho), len(table)) == (4 * 5 * 8 * 2, 4 * 40 * 5, 4 * 40 * 701)
    assert table[table["t"] == 0].groupby("episode")["c_e"].nunique().eq(1).all()

    by_hand = (
        2.25 - table[table["t"] >= 10].assign(e=lambda t: t["c_e"].abs()).groupby(["controller", "episode"])["e"].max()
    )
    phi2 = rho[rho["spec"] == "phi2"].set_index(["controller", "episode"])["robustness"]
    assert (phi2 - by_hand).abs().max() < 1e-12
    row = risk.query("controller == 'il_full' and spec == 'phi2' and measure == 'var' and method == 'tight'").iloc[0]
    assert row["upper"] == pytest.approx(var_bounds(-by_hand["il_full"], 0.85, 0.01).upper)

    client, runs = mlflow_runs()
    (parent,) = [r for r in runs if "mlflow.parentRunId" not in r.data.tags]
    (child,) = [r for r in runs if r.info.run_name == "il_full"]
    assert len(runs) == 5 and {r.info.status for r in runs} == {"FINISHED"}
    assert child.data.metrics["phi2/var_0.85/tight/upper"] == pytest.approx(row["upper"])
    assert len(child.data.metrics) == 2 + 3 * len(risk) / 4 and child.data.params["simulator"] == "stub"
    assert "report.html" in [artifact.path for artifact in client.list_artifacts(parent.info.run_id)]

    manifest, page = json.loads((out / "manifest.json").read_text()), (out / "report.html").read_text()
    assert (manifest["format"], manifest["simulator"], manifest["complete"]) == (2, "stub", True)
    assert len(manifest["weights"]["il_full"]["il_full.pt"]) == 64 and "torch" in manifest["versions"]
    assert yaml.safe_load((out / "config.yaml").read_text())["episodes"] == 40
    assert "Beside the paper" in page and "<small>-0.168</small>" in page and "the stub simulator" in page
    assert "Risk on the stub simulator" in capsys.readouterr().out
    assert tables(score(f"traces={out}", "tracking=false").folder) == tables(out)


@pytest.mark.slow
def test_a_crash_violates_every_spec_that_reaches_it():
    Path("veer.py").write_text("def steer(obs):\n    return 0.2")
    specs = {"late": "G[10,inf)(v < 99)", "early": "G[0,0.5](v < 99)", "sometime": "F(v > 1)", "zero": "v > 0"}
    Path("specs.yaml").write_text(yaml.safe_dump(specs))
    result = run("controllers=[veer.py:steer]", "spec_file=specs.yaml", "episodes=5", "out=out")
    rho = pd.read_csv("out/robustness.csv").groupby("spec")
    assert rho["satisfied"].any().to_dict() == {"late": False, "early": True, "sometime": False, "zero": False}
    assert rho["robustness"].max()[["late", "sometime", "zero"]].tolist() == [-np.inf, -np.inf, 0]
    assert set(result.risk["measure"]) == {"var", "satisfied"}
    page = Path("out/report.html").read_text()
    assert "add clip=" in page and "Beside the paper" not in page
    (child,) = [r for r in mlflow_runs()[1] if r.info.run_name == "veer"]
    assert child.data.tags["late/var_0.85/tight/upper"] == "inf" and max(child.data.metrics.values()) < 1e9


@pytest.mark.usefixtures("no_report")
@pytest.mark.slow
class TestStopping:
    def counts(self, *overrides):
        Path("veer.py").write_text("def steer(obs):\n    return 0.05")
        return run(*QUICK, "out=out", *overrides).risk.groupby("controller")["n"].max().to_dict()

    def test_safe(self, capsys):
        counts = self.counts("stop=safe", "controllers=[expert,veer.py:steer]")
        assert (
            max(counts.values()) <= 100 and traces("out").groupby("controller")["episode"].nunique().to_dict() == counts
        )
        printed = capsys.readouterr().out
        assert "expert is certified safe" in printed and "43 of 43 episodes) is certified unsafe" in printed
        z = -pd.read_csv("out/robustness.csv").query("controller == 'expert'")["robustness"]
        spent = var_bounds(z, 0.85, Looks.for_var(0.85, 0.01).delta_at(len(z)))
        assert pd.read_csv("out/risk.csv").loc[0, ["lower", "estimate", "upper"]].tolist() == pytest.approx(spent)
        assert tables(score("traces=out/traces", "tracking=false").folder) == tables("out")

    def test_best_drops_the_beaten_and_can_be_extended(self, capsys):
        field = ("stop=best", "controllers=[il_full,il_partial,veer.py:steer]")
        counts = self.counts(*field, "episodes=120")
        assert counts["veer"] < counts["il_full"] == counts["il_partial"] == 120
        assert "il_full is undecided at the cap" in capsys.readouterr().out
        assert self.counts(*field, "episodes=200") == counts | {"il_full": 200, "il_partial": 200}
        assert "episodes=221 gives narrower" in capsys.readouterr().out
        self.counts(*field, "episodes=221")
        assert tables(run(*QUICK, *field, "episodes=221").folder) == tables("out")
        assert tables(score("traces=out", "tracking=false").folder) == tables("out")

    def test_best_ends_with_one(self, capsys):
        assert max(self.counts("stop=best", "controllers=[expert,veer.py:steer]").values()) < 100
        assert "expert is the last one left" in capsys.readouterr().out


def test_the_papers_conclusions_are_computed():
    from stlrisk.experiments.judging.analysis import Analysis
    from stlrisk.experiments.paper.published import findings
    from stlrisk.experiments.shared.scores import Scores

    plan, base = make_plan([]), np.random.default_rng(0).random((1000, 1)) / 2

    def verdict(il_full, cbf_full):
        rho = {"il_full": np.tile(base + il_full, 5), "cbf_full": np.tile(base + cbf_full, 5)}
        scores = {
            name: Scores(np.arange(1000), r, r > 0, np.zeros(1000, bool), np.zeros(r.shape, bool))
            for name, r in rho.items()
        }
        rows = findings(Analysis(plan.specs[:1], scores, plan.config.risk, True), list(scores))
        return {row.finding: row.verdict for row in rows}["IL full beats CBF full in the tail"]

    assert [verdict(1, 0), verdict(0, 1), verdict(0, 0)] == ["holds", "contradicted", "undecided"]


def test_the_published_values_are_the_papers(shared, root):
    ours = pd.read_csv(root / "experiments/paper/published_carla.csv")
    assert len(ours) == 116 and ours.equals(pd.read_csv(shared("paper/published_carla.csv")))


def test_every_shipped_config_composes():
    for path in SHIPPED.glob("scenario/*.yaml"):
        if path.stem != "base":
            assert not make_plan([Override("scenario", path.stem), Override("controllers", "expert")]).notes
    for path in SHIPPED.glob("sweep/*.yaml"):
        last = [Override(each.key, each.choices()[-1]) for each in named_sweep([Override("sweep", path.stem)])]
        warned = ["trained at 20 km/h, far from 30" in note for note in make_plan(last).notes]
        assert warned == ([True] if path.stem == "speed" else [])


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("choice", ["scenario=ring", "scenario=scenario/ring.yaml"])
def test_a_users_scenario_course_and_specs(choice):
    Path("scenario").mkdir()
    angle = np.linspace(0, 2 * np.pi, 30)
    np.save("scenario/my ring.npy", 20 * np.c_[np.cos(angle), np.sin(angle)])
    Path("scenario/ring.yaml").write_text("course: {file: my ring.npy}\nduration: 40\nnoise: {std: 1e-2}")
    Path("s.yaml").write_text(
        "params: {far: 1, by: 9}\nspecs:\n  no: {formula: 'F[0,by] x < far', clip: [-1, 1]}", "utf-16"
    )
    run(
        choice, "spec_file=s.yaml", "params.far=3", "controllers=expert", "episodes=2", "out=a (1), b", "tracking=false"
    )
    table, rho = traces("a (1), b"), pd.read_csv("a (1), b/robustness.csv")
    assert table["t"].max() == 40 and np.abs(np.hypot(table["x"], table["y"]) - 20 + table["c_e"]).max() < 0.02
    assert rho["spec"][0] == "no"
    assert rho["robustness"].tolist() == pytest.approx(
        (3 - table.query("t <= 9").groupby("episode")["x"].min()).tolist()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["epsiodes=3"], "Did you mean 'episodes'"),
        (["scenario.noise.sdt=1"], "Did you mean 'scenario.noise.std'"),
        (["delta=0.1"], "Did you mean 'risk.delta'"),
        (["scenario=sbend"], "Did you mean 's_bend'"),
        (["controllers=[il_ful]"], "Did you mean 'il_full'"),
        (["controllers=[expert,expert]"], "twice"),
        (["controllers=[]"], "one or more"),
        (["controllers=[gone.onnx]"], "does not exist"),
        (["formula=G(abs(ce) <= 2)"], "Did you mean 'c_e'"),
        (["formula=G(abs(c_e) <= )"], "column 15"),
        (["formula=" + "(" * 300], "200 levels"),
        (["formula=G[40,inf)(v > 0)"], "too short"),
        (["formula=F G[1,2] v > 0"], "whatever the signals"),
        (["formula=v > 0 and G[0.01,0.02] v > 0"], "no sample"),
        (["formula=v > 0", "params.v=1"], "reads no signal"),
        (["params.limt=2"], "Did you mean 'limit'"),
        (["scenario.duration=5"], "too short for spec 'phi2'"),
        (["risk.betas=[0.9,1.5]"], "not 1.5"),
        (["risk.betas=[0.9999999999999999]"], "at most 0.999999999"),
        (["risk.delta=0"], "risk.delta"),
        (["episodes=0"], "episodes must be"),
        (["episodes=2.5"], "whole number"),
        (["episodes=1,2"], "add -m"),
        (["episodes=[1"], "cannot read"),
        (["seed=${nope}"], "nope"),
        (["seed"], "KEY=VALUE"),
        (["scenario.initial.heading=[0.4,-0.4]"], "scenario.initial.heading must be"),
        (["scenario.noise.std=nan"], "must be a number"),
        (["scenario.disturbances.control_delay=0.07"], "multiple of"),
        (["clip=[2,-1]"], "low then high"),
        (["clip=[1,2]"], "must include 0"),
        (["stop=save"], "Did you mean 'safe'"),
        (["sim.servers=[a:1]"], "add sim=carla"),
        (["weights=nowhere"], "training.json"),
        (["--resume"], "no option"),
        (["scenario.noise.period=0.001", "scenario.dt=0.5", "scenario.duration=500000"], "noise.period must be"),
        (["scenario.disturbances.control_delay=1e308"], "control_delay must be"),
        (["scenario.initial.cross_track=[-1e308,1e308]"], "cross_track must be"),
        (["scenario.noise.std=true"], "must be a number"),
        (["sim.car=audi"], "Did you mean 'audi_a2'"),
        (["sim.car=kinematic", "scenario.tire_friction=1"], "has no tyres"),
        (["scenario.speed_kmh=0"], "between 1 and 85"),
        (["controller_timeout=0"], "above 0"),
        (["episodes=10000000", "scenario.duration=50000"], "GB free"),
        (["hydra/launcher=nonsense"], "only for the points of a sweep"),
        (["-m", "hydra/launcher=nonsense"], "no launcher 'nonsense'"),
        (["-m", "hydra/launcher=submitit_slurm"], "hydra-submitit-launcher"),
        (["-m", "hydra.launcher.n_jobs=2"], "needs a launcher"),
        (["-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=0"], "cannot be 0"),
    ],
)
def test_bad_input_is_caught_before_anything_is_made(refused, here, arguments, message):
    assert message in refused("run", *arguments)
    assert not list(here.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: G v > 0\na: G v < 0", "line 2: 'a' appears twice"),
        ("a: ! G v > 0", "starts with !"),
        ("a: [", "line 1"),
        ("a: {formula: G v > 0, clips: [0, 1]}", "Did you mean 'clip'"),
        ("params: {v: 1}\na: G v > d", "would hide the signal"),
        ("", "keys and values"),
    ],
)
def test_bad_spec_files(refused, text, message):
    Path("s.yaml").write_text(text)
    assert message in refused("run", "spec_file=s.yaml")


@pytest.mark.slow
def test_mlflow_tracking_uri_wins(no_report, monkeypatch, here):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{here}/other.db")
    run(*LANE, "controllers=[expert]", "episodes=1")
    assert not Path("mlflow.db").exists()
    shutil.copy("other.db", "mlflow.db")
    assert len(mlflow_runs()[1]) == 2


@pytest.mark.parametrize("arguments", [["run"], ["run", "-m", "seed=0,1"], ["score"], ["stress", "sim=carla"]])
def test_a_mistyped_key_is_refused_before_anything_heavy_is_imported(arguments, no_server):
    if "sim=carla" in arguments:
        arguments = [arguments[0], *no_server]
    call = f"main({[*arguments, 'experimnet=x']})"
    probe = f"import sys; from stlrisk.experiments.cli import main; {call}; print('numpy' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", probe], text=True, capture_output=True)
    assert "Did you mean 'experiment'?" in done.stderr and done.stdout == "False\n"


def test_a_command_that_chooses_its_simulator_is_not_refused_its_keys(refused):
    assert "drive.csv" in refused("check", "traces=drive.csv", "sim.car=tesla_model3")


def test_help_imports_nothing_heavy():
    probe = "import sys; from stlrisk.experiments.cli import main; main(['--help']); print('numpy' in sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", probe], text=True, env=os.environ)
    assert printed.startswith("usage: stlrisk") and printed.endswith("False\n")


@pytest.mark.slow
def test_the_rc_circuit():
    table = pd.read_csv(example("rc_circuit") / "example.csv").set_index("row")["ours"]
    assert table["closed form"] == pytest.approx(-0.3909, abs=5e-5)
    assert table["tight lower bound"] < -0.3909 < table["tight upper bound"] < -0.38


@pytest.mark.slow
def test_the_delivery_robot():
    out = example("delivery_robot", "episodes=3000")
    table = pd.read_csv(out / "example.csv")
    nominal = table[table["table"] == "Nominal"]
    assert nominal["ours"].tolist() == pytest.approx([-0.15, 0.01, 0.25, 0.25, 0.25, 0.25])
    exact, lower, upper = (
        table[table["table"] == name].reset_index()
        for name in ("Exact VaR", "VaR, tight lower bound", "VaR, tight upper bound")
    )
    step = 1.1 / 31  # of the discretisation
    assert (exact["ours"].between(lower["ours"] - step, upper["ours"] + step)).all()
    assert ((exact["ours"] - exact["paper"]).abs()[:8] < step).all()
    assert "reconstructions" in (out / "report.html").read_text()


@pytest.mark.slow
def test_tables_and_report_are_the_same_when_written_side_by_side(monkeypatch):
    def written():
        folder = run(*QUICK, "controllers=[expert,il_full]", "episodes=60", "scenario.duration=5").folder
        return [*tables(folder), (folder / "report.html").read_text()]

    in_turn = written()
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 2)
    monkeypatch.setattr("stlrisk.risk.arrays._WORK_PER_THREAD", 100)
    assert written() == in_turn
