"""Scenario tables and configurations, as people save them."""

import re
from pathlib import Path

import gymnasium as gym
import pytest

import gfm_agents
from gfm_experiments import load_config, load_scenarios, write_examples
from support import STRONG

CLEAN = """\
name,fault_duration,fault_voltage,post_fault_voltage,phase_jump
Süd,0.45,0.05,1.0,-0.2
Nord,0.25,0.3,0.97,0
"""
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, FIRST, SECOND = CLEAN.splitlines()


def load(content, **kwargs):
    Path("faults.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_scenarios("faults.csv", **kwargs)


def test_a_clean_table():
    first, second = load(CLEAN)
    assert (first.name, first.fault_duration, first.phase_jump) == ("Süd", 0.45, -0.2)
    assert (second.post_fault_voltage, second.reactance) == (0.97, None)
    assert first.seed != second.seed


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(codec)
            for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("-0.2", "−2E-1"),
        CLEAN.replace("0.45", '"0,45"'),
        GERMAN,
        f"sep=;\n{GERMAN}",
        f"Faults, 2026, by name\n\n{GERMAN};;;;\n",
        f"Name:,Study 7,,,\n{HEADER}\n\n{FIRST}\n,,,,\n# checked\n{HEADER}\n{SECOND}",
        f" Name ,Fault Duration,FAULT_VOLTAGE,Post-Fault Voltage,phase jump\n{FIRST}\n{SECOND}",
    ],
)
def test_other_spellings_give_the_same_scenarios(content):
    assert load(content) == load(CLEAN)


def test_a_code_page_is_assumed_aloud_or_can_be_given():
    with pytest.warns(UserWarning, match="Windows-1252.*'Süd'"):
        assert load(GERMAN.encode("cp1252")) == load(CLEAN)
    assert load(CLEAN.replace("Süd", "Юг").encode("cp1251"), encoding="cp1251")[0].name == "Юг"


def test_one_column_may_have_decimal_commas_and_the_rest_is_drawn_aloud():
    with pytest.warns(UserWarning, match="no column for fault_voltage, post_fault_voltage"):
        assert [one.fault_duration for one in load("fault_duration\n0,45\n0,2")] == [0.45, 0.2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace("fault_dur", "fault_dru"),
            "row 1: unknown column .* Did you mean 'fault_duration'",
        ),
        (
            f"title\n\n{CLEAN}".replace("0.25", "450"),
            r"row 5: fault_duration .* got 450 \(in s, not ms\)",
        ),
        (CLEAN.replace("-0.2", "25"), r"row 2: phase_jump .* \(in rad, not °\)"),
        (CLEAN.replace("0.45", "about 1"), "row 2: fault_duration must be a plain number"),
        (CLEAN.replace("0.45", "nan"), "row 2: fault_duration must be a plain number"),
        (CLEAN.replace("0.3,", ","), "row 3: fault_voltage is empty"),
        (CLEAN.replace(".", ","), "row 2: .* under no column name. With decimal commas"),
        (CLEAN.replace("phase_jump", "Fault Voltage"), "row 1: .*'fault_voltage' stands twice"),
        ("fault_duration\n0.1\n#DIV/0!\n", "row 3: fault_duration must be a plain number"),
        ("reactance,p_ref\n0.5,0.8\n\n1.3,0.9\n", "row 4: no equilibrium for p_ref = 0.9"),
        ("fault_duration,format_version\n0.1,2\n", "row 2: format_version is 2"),
        ("0.45,0.05\n", "no header found"),
        ("", "no header found"),
        (HEADER, "there is a header, but no scenario"),
        (b"PK\x03\x04\x14\x00", "this is a workbook"),
        pytest.param(
            "fault_duration\n" + "0.1\n" * 1_000_001,
            "more than the limit of 1,000,000 rows",
            id="rows",
        ),
    ],
)
def test_what_is_wrong_is_refused_with_file_row_and_cause(content, message):
    with pytest.raises(ValueError, match=f"^faults.csv: {message}"):
        load(content)


@pytest.mark.parametrize(("read", "size"), [(load_scenarios, 10**8), (load_config, 10**6)])
def test_file_size_has_a_limit(read, size):
    with Path("big").open("wb") as file:
        file.truncate(size + 1)
    with pytest.raises(ValueError, match="big: the file is larger than the limit"):
        read("big")


def test_rows_are_checked_against_the_configured_converter():
    with pytest.raises(ValueError, match=r"row 2: no equilibrium .* i_max = 0.95"):
        load("p_ref\n0.95\n", config={"converter": {"i_max": 0.95}})


@pytest.mark.filterwarnings("error")
def test_the_examples_load_and_an_edited_copy_is_kept():
    study, faults = write_examples()
    config = load_config(study)
    env = gym.make(STRONG, **config.env_kwargs)
    assert (env.unwrapped.converter.frequency, env.unwrapped.action_delay) == (50, 1)
    assert gfm_agents.make("mpc-fast", env, **config.mpc_options).solves == 0
    assert len(load_scenarios(faults, config=config)) == 6
    study.write_text("# mine")
    with pytest.raises(FileExistsError, match=r"study\.toml exists and differs"):
        write_examples()


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_configuration_in_any_encoding_and_case(codec):
    Path("study.toml").write_bytes("# Süd\r[Converter]\r\nP_ref = 0.5\r".encode(codec))
    assert load_config("study.toml").env_kwargs == {"converter": {"p_ref": 0.5}}


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("[converter]\n\ninertai = 2", ["Did you mean 'inertia'", "(line 3)"]),
        ("[convertor]", ["Did you mean 'converter'", "(line 1)"]),
        ("[converter]\ninertia = -2", ["converter.inertia must be positive, got -2", "(line 2)"]),
        ("[converter]\nreactance = 0.5", ["'reactance' belongs in [grid]", "(line 2)"]),
        ("action_delay = 1", ["belongs in [imperfections]"]),
        ("[grid]\nreactance = 0,46", ["not valid TOML", "line 2"]),
        ("[grid]\nreactance = 1.5", ["no equilibrium", "(line 2)"]),
        ("[mpc]\nhorizon = 200", ["horizon must be at most 4", "(line 2)"]),
        ("[mpc]\njump = 0.5", ["can only be tighter"]),
        ("[grid]\nreactance = 0.5\nReactance = 0.6", ["stands twice"]),
        ("format_version = 2", ["reads format_version = 1, not 2"]),
    ],
)
def test_a_wrong_configuration_is_refused_with_file_line_and_cause(text, parts):
    Path("study.toml").write_text(text)
    with pytest.raises(ValueError, match="^study.toml: .*" + ".*".join(map(re.escape, parts))):
        load_config("study.toml")
