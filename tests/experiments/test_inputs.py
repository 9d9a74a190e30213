"""Scenario tables and configurations, as people save them."""

import io
import math
import re
from pathlib import Path

import gymnasium as gym
import pandas as pd
import pytest

import gfm_agents
from gfm_experiments import compare, load_config, load_scenarios, write_examples
from gfm_experiments._inputs.scenario_file import parse_trip
from support import NINE, STRONG

WHOLE = "GFMRideThrough-v0"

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
        CLEAN.replace("0.45", "０．４５").replace("_jump", "_jump（rad）"),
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
        ("fault_duration,format_version\n0.1,2\n", "row 2: .* format_version = 1, not 2$"),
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


NAMES = "name,fault_duration,fault_voltage,post_fault_voltage,phase_jump"
EXPECTED = {
    "fault_duration": 0.1,
    "fault_voltage": 0.05,
    "post_fault_voltage": 1,
    "phase_jump": math.radians(3),
}
WITH_UNITS = [
    f",cycles,pu,pu,deg\n{NAMES}\na,6,0.05,1,3",
    f"{NAMES}\n,ms,%,p.u.,°\na,100,5,1,3",
    f"{NAMES}\n# units,cycles,pu,pu,deg\na,6,0.05,1,3",
    f"{NAMES}\nUnit,[ms],[-],[-],[deg]\na,100,0.05,1,3",
    f"{NAMES}\na,100 ms,5%,1 pu,3°",
    "Name,Fault duration (ms),Phase jump [deg],Fault voltage %,Post-fault voltage (pu)\n"
    "a,100,3,5,1",
    "name,fault_duration_ms,fault voltage in %,post_fault_voltage / p.u.,phase_jump_deg\n"
    "a,100,5,1,3",
]


@pytest.mark.filterwarnings("ignore:.*gives cycles")
@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".ods"])
@pytest.mark.parametrize("content", WITH_UNITS)
def test_units_are_read_wherever_they_stand(content, suffix):
    rows = [[as_number(cell) for cell in line.split(",")] for line in content.split("\n")]
    Path("faults.csv").write_text(content, "utf-8")
    if suffix != ".csv":
        pd.DataFrame(rows).to_excel(f"faults{suffix}", header=False, index=False, startrow=2)
    (scenario,) = load_scenarios(f"faults{suffix}")
    assert (scenario.name, scenario.options) == ("a", pytest.approx(EXPECTED))


def as_number(cell):
    return float(cell) if re.fullmatch(r"[\d.]+", cell) else cell


def test_cycles_and_scr_are_converted_aloud_with_the_converters_figures():
    config = {"converter": {"frequency": 50, "coupling": 0.1}}
    with pytest.warns(UserWarning, match="faults.csv") as caught:
        (scenario,) = load("fault_duration (cycles),SCR\n5,2.5", config=config)
    assert scenario.options == pytest.approx({"fault_duration": 0.1, "reactance": 0.5})
    assert "1/SCR plus the converter's own 0.1 p.u." in str(caught[0].message)
    assert "at 50 Hz" in str(caught[1].message)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            f"{HEADER},comment,fault type\n{FIRST},bus 4,3ph\n{SECOND},,",
            "ignored the column.*'comment', 'fault type'",
        ),
        (f",{HEADER}\n0,{FIRST}\n1,{SECOND}", "ignored the column.*no name"),
        (f"{HEADER}\n{FIRST}\n# b,0.9,0,1,0\n#c,0.9,0,1,0\n{SECOND}", "row 4 starts with '#'"),
        (f"Durations in ms\n{CLEAN}", "speaks of 'ms', but no column has a unit"),
    ],
)
def test_what_is_passed_over_is_named_once(content, message):
    with pytest.warns(UserWarning, match=message) as caught:
        scenarios = load(content)
    assert (scenarios, len(caught)) == (load(CLEAN), 1)


def test_a_second_header_is_read_by_its_own_names():
    swapped = (
        "name,fault_duration,post_fault_voltage,fault_voltage,phase_jump\nNord,0.25,0.97,0.3,0"
    )
    assert load(f"{HEADER}\n{FIRST}\n\n{swapped}") == load(CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f'{HEADER}\n"{FIRST}\n{SECOND}\n"c",0.3,0,1,0\n', "row 2: a quotation mark is opened"),
        (f'{HEADER}\n{FIRST}\n"{SECOND}\n', "row 3: a quotation mark is opened"),
        ('fault_duration,name\n0.15,"east\n0.25,west', "row 2: a quotation mark is opened"),
        ('fault_duration,name\n0.15,"east\n0.25,"west"', "row 2: a quotation mark is opened"),
        ("fault_duration\n0.1\n#WERT!", "row 3: fault_duration must be a plain number"),
        (f"{CLEAN}c,-,-,-,-", "the last row has no number"),
        ("fault_duration (min)\n1", "row 2: fault_duration cannot be in 'min'"),
        ("fault_voltage [kV]\n1", "row 2: fault_voltage cannot be in 'kv'"),
        ("fault_duration (s)\nms\n1", "row 2: fault_duration has two units"),
        ("name;fault_duration (ms)\na;1.200", "row 2: .* are those thousands"),
        ("name,duration\na,1", "row 1: unknown column 'duration'. Did you mean 'fault_duration'"),
        ("fault_duration,inertia\n0.1,5", "row 1: 'inertia' .* belongs in the configuration"),
        ("reactance,SCR\n0.5,2", "row 2: give either SCR = 2 or the reactance = 0.5"),
    ],
)
def test_what_would_be_misread_is_refused(content, message):
    with pytest.raises(ValueError, match=f"^faults.csv: {message}"):
        load(content)


@pytest.mark.parametrize(
    ("content", "likeness"),
    [
        ("phase_jump\n2\n-3", "degrees"),
        ("fault_duration\n5\n6", "cycles"),
        ("fault_voltage (%)\n0.05\n0.3", "per unit already"),
        ("reactance,p_ref\n3,0.1", "a percentage, ohms or a short-circuit ratio"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*has no column")
def test_a_column_that_looks_like_another_unit_gets_a_warning(content, likeness):
    with pytest.warns(UserWarning, match=f"looks like {likeness}"):
        load(content)


@pytest.mark.parametrize(
    ("line", "meant"), [("droop = 5", "0.05"), ("i_max = 120", "1.2"), ("frequency = 314.16", "50")]
)
def test_a_setting_that_looks_like_another_unit_gets_a_warning(line, meant):
    Path("study.toml").write_text(f"[converter]\n{line}")
    with pytest.warns(UserWarning, match=f"converter.{line} looks like .* {meant} may be meant"):
        load_config("study.toml")


def test_of_several_sheets_the_one_that_fits_is_read_or_must_be_named():
    table = pd.read_csv(io.StringIO(CLEAN))
    for sheets in (["faults"], ["faults", "old"]):
        with pd.ExcelWriter("book.xlsx") as book:
            pd.DataFrame({"name": ["notes"]}).to_excel(book, sheet_name="about")
            for name in sheets:
                table.to_excel(book, sheet_name=name, index=False)
        assert load_scenarios("book.xlsx", sheet=sheets[1] if sheets[1:] else None) == load(CLEAN)
    with pytest.raises(ValueError, match="the sheets 'faults', 'old' all fit"):
        load_scenarios("book.xlsx")


def test_a_column_overrides_the_configuration_aloud():
    Path("faults.csv").write_text(f"{HEADER},reactance\n{FIRST},0.5")
    config = {"grid": {"reactance": 0.9}, "converter": {"inertia": 3}}
    with pytest.warns(UserWarning, match="columns that override grid.reactance"):
        text = repr(compare(["b"], scenarios="faults.csv", config=config, regret=False))
    assert "converter.inertia = 3" in text
    assert "The scenarios override the configuration's grid.reactance." in text


def test_a_networks_files_are_found_from_their_own_folder():
    config, faults, _ = write_examples("study", NINE)
    scenarios = load_scenarios(faults, NINE, config)
    assert scenarios[0].options == {
        "fault_duration": 0.15,
        "fault_reactance": 1e-4,
        "fault_bus": 1,
        "trip": (1, 2),
    }
    assert scenarios[-1].trip == ()
    with pytest.raises(ValueError, match="has no use for 'network'; GFMNetwork9-v0"):
        load_config(config)


@pytest.mark.parametrize("cell", ["5-7-2", "5 to 7 #2", "(5, 7, 2)", "5-7 (2)", "5–7 ckt 2"])
def test_a_trip_may_name_its_circuit(cell):
    assert parse_trip(cell) == (5, 7, 2)


@pytest.mark.parametrize("cell", ["2002-05-07", "5/7/02", "7.5.2002", "7-May"])
def test_a_trip_that_became_a_date_is_refused(cell):
    with pytest.raises(ValueError, match="has made a date of it"):
        parse_trip(cell)


@pytest.mark.filterwarnings("ignore:.*has no column")
@pytest.mark.parametrize(
    ("meant", "spellings"),
    [
        ("three_phase", "three_phase,3ph,3-phase fault,LLL,3LG,ABC,balanced,Three phase to ground"),
        ("line_line", "line_line,LL,L-L,phase to phase,2ph,BC,two-phase,Line-to-line"),
        ("line_ground", "line_ground,SLG,LG,1ph,single line to ground,phase-earth,AG,A-N,1LG"),
        ("two_line_ground", "two_line_ground,LLG,DLG,2LG,2ph-E,double line-to-ground,BCG"),
    ],
)
def test_a_fault_type_as_people_spell_it(meant, spellings):
    scenarios = load("Fault type\n" + spellings.replace(",", "\n"), env_id=WHOLE)
    assert [one.fault_type for one in scenarios] == [meant] * len(spellings.split(","))
    with pytest.raises(ValueError, match=r"row 2: fault_type must be one of .* got 'open'"):
        load("fault_type\nopen", env_id=WHOLE)


@pytest.mark.filterwarnings("ignore:faults.csv")
def test_scr_is_the_size_of_the_grids_impedance():
    reading = {
        "env_id": WHOLE,
        "config": {"converter": {"coupling": 0.1}, "grid": {"x_over_r": 0.75}},
    }
    scenarios = load("SCR\n2", **reading) + load("SCR,X/R\n2,inf\n2.6,2.4", **reading)
    assert [one.reactance for one in scenarios] == pytest.approx([0.4, 0.6, 0.1 + 12 / 13 / 2.6])
    (drawn,) = load("SCR\n2", env_id="GFMGridSupport-v0")
    assert drawn.options == {"scr": 2}
