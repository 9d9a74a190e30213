"""A method's training runs as one row of the leaderboard."""

from pathlib import Path

import numpy as np
import onnx
import pandas as pd
import pytest
from onnx import TensorProto, helper, numpy_helper
from scipy import stats

from gfm_env import Scenario
from gfm_experiments import Runs, Team, compare, load_results, report, simulate
from gfm_experiments._reporting.intervals import of_mean, of_rate
from support import NINE, fault, gfm_json

FEW = [Scenario(seed=seed) for seed in range(6)]
ACTIONS = [(-1, -1), (-0.5, -1), (0, -0.1)]


def constant(action):
    return lambda _: action


def save(path, action):
    weights = {"w": np.zeros((4, 2), "f4"), "b": np.float32(action)}
    graph = helper.make_graph(
        [helper.make_node("Gemm", ["x", "w", "b"], ["y"])],
        "policy",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, ["n", 4])],
        [helper.make_tensor_value_info("y", TensorProto.FLOAT, ["n", 2])],
        [numpy_helper.from_array(array, name) for name, array in weights.items()],
    )
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    opsets = [helper.make_opsetid("", 17)]
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=8), path)


@pytest.fixture
def policies():
    for seed, action in enumerate(ACTIONS):
        save(f"runs/lr=1e+3-{seed}/policy.onnx", action)
    return "runs/*/policy.onnx"


def test_the_row_is_the_mean_of_the_runs_with_their_spread():
    agents = {"mine": Runs(map(constant, ACTIONS)), **dict(enumerate(map(constant, ACTIONS)))}
    results = compare(agents, scenarios=FEW, regret=False)
    board = results.leaderboard.set_index("agent")
    mine, alone = board.loc["mine"], board.drop("mine")
    assert (mine["runs"], mine["scenarios"], alone["runs"].tolist()) == (3, 6, [1, 1, 1])
    for name in ("return", "recovery_rate"):
        assert mine[name] == pytest.approx(alone[name].mean())
        assert mine[f"{name}_spread"] == pytest.approx(alone[name].std())
        assert mine[f"{name}_low"] < mine[name] < mine[f"{name}_high"]
    assert set(results.verdicts["mine"]) == {"recovered", "2 of 3 recovered"}
    assert results.episodes.query("agent == 'mine'")["run"].tolist() == [1] * 6 + [2] * 6 + [3] * 6


@pytest.mark.parametrize("scenarios", [200, 12_000])
@pytest.mark.parametrize(("between_runs", "between_scenarios"), [(1, 0), (0, 9), (1, 9)])
def test_the_interval_covers_runs_and_scenarios(between_runs, between_scenarios, scenarios):
    random = np.random.default_rng(0)
    runs, columns = (
        random.normal(0, between_runs, 20),
        random.normal(0, between_scenarios, scenarios),
    )
    low, high = of_mean(runs[:, None] + columns, np.ones((20, scenarios), bool))
    error = np.hypot(stats.sem(runs, ddof=0), stats.sem(columns))
    assert high - low == pytest.approx(2 * 1.96 * error, rel=0.08)


def test_runs_that_always_recover_are_no_surer_than_one():
    assert of_rate(np.ones((5, 20))) == of_rate(np.ones((1, 20))) == pytest.approx((0.839, 1), 1e-3)


def test_a_pattern_in_a_command_is_stored_resumed_and_merged(policies, caplog):
    line = f"compare --agents mine={policies},one=runs/lr=1e+3-0/policy.onnx --no-regret --out run"
    first = gfm_json(line)
    assert [(row["agent"], row["runs"]) for row in first["leaderboard"]] == [
        ("one", 1),
        ("mine", 3),
    ]
    assert gfm_json(line) == first
    assert "Reusing 80 episodes" in caplog.text

    compare({"mine": policies, "b": "b"}, regret=False, out="same")
    compare({"mine": Runs(["b", "cl0"])}, regret=False, out="other")
    merged = report("run", "same", "other", out="all").leaderboard.set_index("agent")
    assert merged["runs"].to_dict() == {"one": 1, "mine": 3, "b": 1, "mine (other)": 2}
    assert merged["return"]["mine"] == first["leaderboard"][1]["return"]
    assert "spread of return" in Path("all/report.html").read_text("utf-8")


def test_a_stored_method_is_not_mixed_with_other_runs(policies):
    run = {"agents": {"mine": policies}, "scenarios": FEW[:1], "regret": False, "out": "run"}
    compare(**run)
    save("runs/lr=1e+3-1/policy.onnx", (-1, -1))
    with (
        pytest.warns(UserWarning, match="are the same policy"),
        pytest.raises(FileExistsError, match="another agent named 'mine #2'"),
    ):
        compare(**run)
    Path("runs/lr=1e+3-1/policy.onnx").unlink()
    with pytest.raises(FileExistsError, match="numbers of runs"):
        compare(**run)


def test_only_the_run_that_failed_is_played_again():
    runs = Runs([constant((-1, -1)), lambda _: Path("licence").read_text() and (0, -1)])
    scenarios = [Scenario(**fault(0.3)), Scenario(**fault(0.3) | {"post_fault_voltage": 0.2})]
    run = {"agents": [runs], "scenarios": scenarios, "regret": False, "out": "run"}
    with pytest.warns(UserWarning, match="no equilibrium"):
        first = compare(**run)
    assert "errors in 1 of 2 episodes: Runs #2 failed" in repr(first)
    Path("licence").write_text("granted")
    with pytest.warns(UserWarning, match="no equilibrium"):
        compare(**run)
    second = load_results("run")
    assert second.leaderboard[["rank", "scenarios", "errors"]].to_numpy().tolist() == [[1, 1, 0]]
    pd.testing.assert_frame_equal(second.episodes[:2], first.episodes[:2])


def test_runs_of_teams_are_paired_with_pd():
    teams = Runs([Team(["pd", "freeze"]), Team(["freeze", "pd"])])
    board = compare([teams, "pd"], NINE, scenarios=FEW).leaderboard.set_index("agent")
    assert board["vs_pd"]["Runs"] == pytest.approx(board["return"]["Runs"] - board["return"]["pd"])
    assert board["vs_pd_recovered_low"]["Runs"] < board["vs_pd_recovered_high"]["Runs"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Runs([]), "at least one"),
        (lambda: compare("mine=nowhere/*.onnx"), r"no policy file matches nowhere/\*"),
        (lambda: compare([Runs(["b", "original"])]), "differ in ride_through"),
        (lambda: compare([Runs([Runs(["b"])])]), "Runs in the wrong place"),
        (lambda: simulate(Runs(["b", "cl0"])), "has 2 runs, and this takes one agent"),
    ],
)
def test_runs_that_make_no_method_are_refused(call, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        call()
