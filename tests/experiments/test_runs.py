"""Stored runs: parallel, resumed, merged, and opened again."""

import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from distributed import LocalCluster

from gfm_env import Scenario
from gfm_experiments import compare, load_results, report
from support import VARIED, WEAK

FEW = [Scenario(seed=seed) for seed in range(4)]
TIMINGS = ["decision_time_median", "decision_time_worst"]

SLOW_AGENT = """
import os, time

class Slow:
    def predict(self, observation, episode_start=None):
        if episode_start[0]:
            with open("started", "a") as log:
                log.write(".")
            time.sleep(float(os.environ.get("PAUSE", 0)))
        return [-1, -1]
"""


def scores(results):
    return results.episodes.drop(columns=TIMINGS)


def test_scores_are_the_same_here_on_local_cores_and_on_dask():
    Path("dice.py").write_text("def make(env):\n    return lambda _: env.action_space.sample()\n")
    agents = {"m": "mpc-fast", "p": "ppo", "random": "dice:make", "f": lambda _: [-1, 0]}
    run = {"agents": agents, "env_id": VARIED, "scenarios": FEW}
    here = scores(compare(**run))
    pd.testing.assert_frame_equal(scores(compare(**run, jobs=2)), here, check_exact=True)
    with LocalCluster(
        n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        remote = compare(**run, scheduler=cluster.scheduler_address)
    pd.testing.assert_frame_equal(scores(remote), here, check_exact=True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_the_same_command_resumes_where_it_stopped(how, monkeypatch):
    Path("slow.py").write_text(SLOW_AGENT)
    command = [sys.executable, "-m", "gfm_experiments", "compare", "--agents", "slow:Slow,cl0"]
    command += ["--no-regret", "--out", "run"]
    monkeypatch.setenv("PAUSE", "0.3")
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as first:
        while not Path("started").exists() or len(Path("started").read_text()) < 4:
            assert first.poll() is None, first.stderr.read()
            time.sleep(0.02)
        first.send_signal(signal.SIGSTOP)
        second = subprocess.run(command, capture_output=True, text=True)
        first.send_signal(getattr(signal, how))
        first.send_signal(signal.SIGCONT)
        assert "Traceback" not in first.stderr.read()
    assert first.returncode != 0
    assert "another run writing there" in second.stderr
    with pytest.raises(ValueError, match="unfinished"):
        load_results("run")

    monkeypatch.setenv("PAUSE", "0")
    resumed = subprocess.run(command, check=True, capture_output=True, text=True)
    finished = len(Path("started").read_text()) - 21  # One was broken off, and is played again.
    assert f"Reusing {finished} episodes" in resumed.stderr, "each is replayed once, as a check"
    expected = compare(["full-effort", "cl0"], regret=False).episodes["return"]
    assert load_results("run").episodes["return"].tolist() == expected.tolist()


def test_what_is_stored_is_what_was_returned():
    results = compare(["cl0", "b"], scenarios=FEW, out="run")
    stored = load_results("run")
    assert stored.run == results.run
    pd.testing.assert_frame_equal(stored.episodes, results.episodes, check_exact=True)
    pd.testing.assert_frame_equal(stored.trajectories, results.trajectories)
    first = pd.read_csv("run/episodes.csv").iloc[0]
    assert first[["format_version", "suite", "env_id"]].tolist() == [2, "custom", "GFMPostFault-v0"]
    names = ["episodes.csv", "leaderboard.md", "report.html", "run.json", "trajectories.csv"]
    assert sorted(path.name for path in Path("run").iterdir()) == names


@pytest.mark.parametrize(
    "change",
    [
        {"agents": ["b"]},
        {"agents": {"mine": lambda _: [0, 0]}},
        {"env_id": WEAK},
        {"scenarios": FEW[::-1]},
        {"config": {"limits": {"power": 1}}},
    ],
)
def test_a_different_run_is_never_overwritten(change):
    run = {"agents": {"mine": lambda _: [0, -1]}, "scenarios": FEW, "regret": False, "out": "run"}
    compare(**run)
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    with pytest.raises(FileExistsError, match="holds a different run"):
        compare(**run | change)
    compare(**run)
    assert {path: path.read_bytes() for path in Path("run").iterdir()} == before


def test_a_folder_with_other_files_is_left_alone():
    Path("report.html").write_text("mine")
    with pytest.raises(FileExistsError, match="not empty"):
        compare(["b"], out=".")
    assert Path("report.html").read_text() == "mine"


def test_merging_keeps_shared_agents_once_and_tells_namesakes_apart():
    compare({"b": "b", "mine": "cl0"}, scenarios=FEW, out="one")
    compare({"b": "b", "mine": "full-effort"}, scenarios=FEW, regret=False, out="two")
    merged = report("one", "two", out="both").leaderboard
    assert merged["agent"].tolist() == ["oracle", "mine (two)", "mine", "b"]
    assert merged["regret"].notna().all()
    assert "mine (two)" in Path("both/leaderboard.md").read_text("utf-8")
    with pytest.raises(FileExistsError, match="its own report"):
        report("one", "two", out="one")


def test_runs_on_different_suites_are_not_merged():
    compare(["b"], scenarios=FEW, regret=False, out="one")
    compare(["b"], scenarios=FEW[:3], regret=False, out="two")
    with pytest.raises(ValueError, match=r"cannot merge two .* suites differ"):
        report("one", "two", out="both")


def test_a_run_in_format_1_still_opens():
    shutil.copytree(Path(__file__).parent / "stored" / "run-1", "run")
    results = report("run")
    assert results.leaderboard["agent"].tolist() == ["oracle", "cl0"]
    assert results.leaderboard["regret"][1] == pytest.approx(6.4496 - 2.862, abs=2e-3)
    assert len(results.trajectories) == 202


def test_a_newer_format_and_a_truncated_table_are_refused():
    compare(["b"], scenarios=FEW, regret=False, out="run")
    table, record = Path("run/episodes.csv"), Path("run/run.json")
    table.write_text("\n".join(table.read_text().splitlines()[:-1]))
    with pytest.raises(ValueError, match="rows are missing"):
        load_results("run")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 3}))
    with pytest.raises(ValueError, match="has format 3"):
        load_results("run")
