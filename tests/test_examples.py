"""Every example runs in quick mode, and so does every Python block of the documentation."""

import re
import runpy
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).resolve().parents[1]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
PAGES = [
    page
    for page in [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
    if PYTHON_BLOCK.search(page.read_text(encoding="utf-8"))
]


def check_by_hand(names, printed):
    assert names["result"].status == "converged"
    assert names["point"].tolist() == pytest.approx([0.8, 0.6], abs=1e-3)
    multipliers = {name: value.item() for name, value in names["optimizer"].multipliers.items()}
    assert multipliers == pytest.approx({"disc": 1.5, "line": 1.0}, abs=1e-2)


def check_neyman_pearson(names, printed):
    assert names["report"].status == "holds" and printed.count("at least 0.6") == 10
    assert names["lowest"]["with the bound"] > 0.55 > names["lowest"]["plain Adam"]
    assert list(Path("runs").glob("*/events.out.tfevents.*"))
    assert f"--logdir {Path('runs').absolute()}" in printed


def check_fairness(names, printed):
    # The labels have a gap of 0.13, and always answering "no" is 75% accurate.
    assert names["report"].status == "holds" and abs(names["gap"]) < 0.03
    assert names["accuracy"] > 0.78


def check_pruning(names, printed):
    assert 17 < names["history"][-1][0] < 20.2
    assert names["kept"] <= 25 and names["accuracy"] > 0.85


def check_prediction_intervals(names, printed):
    assert names["covered"] == pytest.approx(0.9, abs=0.015)
    assert names["width"] < 0.95 * names["even_width"]


def check_inverse_problem(names, printed):
    assert names["found"][-1] == pytest.approx(names["best"], rel=0.02)
    assert names["best"] == pytest.approx(names["TRUTH"], rel=0.03)
    assert Path("inverse_problem.png").exists()


def check_burgers_shock(names, printed):
    assert names["error"] < 1e-2 and Path("burgers_shock.png").exists()


def check_orthogonal(names, printed):
    # They start between 0.4 and 0.7.
    assert (names["singular_values"] - 1).abs().max() < 0.05
    assert names["accuracy"] > 0.85


def check_nonnegative_factorization(names, printed):
    # The data has an exact factorization, and the saddle's loss comes from its singular values.
    assert names["result"].status == "converged"
    assert min(names["U"].min(), names["V"].min()) > 0
    assert (names["U"] @ names["V"] - names["data"]).abs().max() < 0.01
    assert names["projected"][-1] == pytest.approx(names["saddle"], rel=0.02)
    assert names["ours"][-1] < names["saddle"] / 20
    assert Path("nonnegative_factorization.png").exists()


def check_poisson_recovery(names, printed):
    truth, sparse = names["truth"], names["sparse"]
    assert names["result"].status == "converged" and sparse.min() > 0
    assert torch.equal(sparse > 0.01, truth > 0)
    assert (names["plain"] > 0.01).sum() > names["sources"]
    assert (sparse - truth).norm() < 0.1 * truth.norm()
    assert Path("poisson_recovery.png").exists()


def check_stable_dynamics(names, printed):
    radius = {name: torch.linalg.eigvals(A).abs().max() for name, A in names["models"].items()}
    assert names["result"].status == "converged"
    assert radius["NCPDIPM"] <= names["RATE"] < 1 < radius["least squares"]
    # The true system is feasible too, so the fit must be at least as good.
    residual = names["before"] @ names["truth"].T - names["after"]
    assert names["result"].loss < residual.square().mean()
    assert Path("stable_dynamics.png").exists()


def check_lipschitz_network(names, printed):
    # A jump uses all the slope that it is allowed. The best straight line has a loss of 0.25.
    assert names["result"].status == "converged" and names["result"].loss < 0.15
    assert 0.99 * names["BOUND"] < names["steepest"] <= names["BOUND"]
    assert Path("lipschitz_network.png").exists()


def check_saddle(names, printed):
    assert (names["stuck"].status, names["result"].status) == ("saddle", "converged")
    assert names["result"].loss == pytest.approx(names["best"], abs=1e-5)


def check_distributed(names, printed):
    # The rare group's targets are near 2.4, and all targets have a variance of 1.4.
    assert names["rare_mean"] < 1 + 1e-5 and names["error"] < 0.7


def check_lightning_training(names, printed):
    # The targets fall by up to 0.28 between two points, and have a variance of 0.6.
    assert names["fall"] < 0.03 and names["error"] < 0.2


def check_finetune_transformer(names, printed):
    # A perfect fit has a gap of 1/3.
    assert abs(names["gap"]) < names["BOUND"] + 1e-4 and names["accuracy"] > 0.8


def check_finetune_drift(names, printed):
    # Without the constraint, the drift ends near 3.
    assert names["drift_before"] == pytest.approx(0, abs=1e-6)
    assert names["BOUND"] / 4 < names["drift"] < 1.5 * names["BOUND"]
    assert names["loss"] < names["loss_before"] - 0.8


def check_physics_informed(names, printed):
    assert names["errors"][-1] < 1e-2 and Path("physics_informed.png").exists()


def check_input_convex(names, printed):
    assert min(weight.min() for weight in names["model"].hidden) > 0
    assert names["chord_gap"] > -1e-5 and names["loss"] < names["costs"].var() / 2


def check_trainer_lora(names, printed):
    first, last = names["logs"][0], names["logs"][-1]
    assert last["loss"] < first["loss"] and last["sosp/violation/drift"] < names["BOUND"]


def check_trl_kl_bound(names, printed):
    (small_gain, _), (large_gain, _) = names["results"].values()
    assert 0 < small_gain < large_gain
    assert all(bound / 2 < drift < 1.5 * bound for bound, (_, drift) in names["results"].items())
    assert Path("trl_kl_bound.png").exists()


def check_safe_policy(names, printed):
    # The best policy under the limit has a mean speed of 0.5.
    assert names["cost"] < 1.2 * names["LIMIT"] and names["reward"] > 0.35
    assert Path("safe_policy.png").exists()


def check_arm(names, printed):
    assert names["miss"] < 1e-9 and names["clearance"] >= 0
    assert names["solved"] < names["learned"] < 0.9 * names["untrained"]


CHECKS = {
    "arm": check_arm,
    "safe_policy": check_safe_policy,
    "trainer_lora": check_trainer_lora,
    "trl_kl_bound": check_trl_kl_bound,
    "input_convex": check_input_convex,
    "physics_informed": check_physics_informed,
    "burgers_shock": check_burgers_shock,
    "inverse_problem": check_inverse_problem,
    "distributed": check_distributed,
    "lightning_training": check_lightning_training,
    "finetune_transformer": check_finetune_transformer,
    "finetune_drift": check_finetune_drift,
    "saddle": check_saddle,
    "by_hand": check_by_hand,
    "neyman_pearson": check_neyman_pearson,
    "fairness": check_fairness,
    "orthogonal": check_orthogonal,
    "nonnegative_factorization": check_nonnegative_factorization,
    "poisson_recovery": check_poisson_recovery,
    "stable_dynamics": check_stable_dynamics,
    "pruning": check_pruning,
    "prediction_intervals": check_prediction_intervals,
    "lipschitz_network": check_lipschitz_network,
}


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Scripts write files and set global defaults: keep both away from the other tests."""
    monkeypatch.chdir(tmp_path)
    dtype = torch.get_default_dtype()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield
    torch.set_default_dtype(dtype)
    if state := sys.modules.get("accelerate.state"):
        state.AcceleratorState._reset_state(reset_partial_state=True)
        state.GradientState._reset_state()


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example_runs_in_quick_mode(example, monkeypatch, capsys):
    if example.stem.startswith("trl_") and sys.version_info < (3, 11):
        pytest.skip("TRL needs Python 3.11")
    monkeypatch.setattr(sys, "argv", [str(example), "--quick"])
    names = runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed.strip()
    if example.stem in CHECKS:
        CHECKS[example.stem](names, printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_python_blocks_of_a_page_run_in_order(page):
    text = page.read_text(encoding="utf-8")
    names = {"__name__": "__main__"}
    for block in PYTHON_BLOCK.finditer(text):
        # The padding makes a traceback point at the page's own line.
        padding = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(padding + block[1], str(page), "exec"), names)
