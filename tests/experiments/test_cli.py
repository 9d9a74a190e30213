"""The `gfm` command."""

import json
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from gfm_experiments._cli import app
from support import run_python


def gfm(line, status=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def gfm_json(line):
    return json.loads(gfm(f"{line} --json").stdout, parse_constant=pytest.fail)


def test_help_loads_nothing_heavy():
    loaded = run_python("import sys, gfm_experiments._cli; print(*sys.modules)").split()
    assert not {"numpy", "numba", "pandas", "gymnasium"} & set(loaded)
    assert "compare" in gfm("--help").stdout


@pytest.mark.parametrize("columns", ["80", "200"])
def test_the_table_shows_every_figure_whole(columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", columns)
    text = gfm("compare --agents c,mpc-fast,full-effort --no-regret").stdout
    for word in ("full-effort", "frequency_bound", "compensation", "settling", "[83.9, 100]"):
        assert word in text
    assert max(map(len, text.splitlines())) <= int(columns)


def test_json_is_all_that_reaches_standard_output():
    Path("noisy.py").write_text("print('hello')\ndef make(env):\n    return lambda _: print(1)\n")
    board = gfm_json("compare --agents noisy:make,cl0 --no-regret --out run")["leaderboard"]
    assert [(row["agent"], row["rank"], row["errors"]) for row in board] == [
        ("cl0", 1, 0),
        ("noisy:make", None, 20),
    ]
    assert gfm_json("report run")["leaderboard"] == board


def test_simulate_cct_and_doa_follow_the_configuration():
    Path("weak.toml").write_text("[grid]\nreactance = 1.06\n")
    summary = gfm_json("simulate --agent cl0 --fault-duration 0.25 --config weak.toml")
    assert summary["return"] == pytest.approx(-7.9749, abs=1e-3)
    assert Path(summary["figure"]).exists()
    assert "0.491" in gfm("cct --agents full-effort --config weak.toml").stdout
    domain = gfm_json("doa --agent b --resolution 22 --config weak.toml")
    assert 0 < domain["recovered"] < domain["states"] == 22 * 12
    best = pd.read_csv(domain["csv"]).nlargest(1, "return")
    assert best["theta"].item() == pytest.approx(1.1765, abs=0.3)


def test_paper_and_train_print_their_tables():
    assert "0.5593 rad" in gfm("paper curves").stdout
    assert "gfm compare --env GFMPostFault-v0" in gfm("train --steps 1 --out run").stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare --agents mcp", "unknown agent 'mcp'"),
        ("compare --scenarios gone.csv", "gone.csv: No such file"),
        ("compare --config .", "Is a directory"),
        ("simulate --fault-duration 450", "in s, not ms"),
        ("cct --fault-voltage nan", "fault_voltage must be a finite number"),
        ("report .", "holds no results"),
        ("train --algo dqn --out run", "unknown algorithm 'dqn'"),
        ("paper --plant real", "unknown plant 'real'"),
    ],
)
def test_an_error_is_one_line_on_standard_error(line, message):
    result = gfm(f"{line} --json", status=1)
    assert result.stdout == ""
    assert result.stderr.startswith("Error: ")
    assert message in result.stderr
    assert result.stderr.count("\n") == 1
