"""Events from tables, as people and simulators write them."""

import math
from pathlib import Path

import numpy as np
import pytest

from gfm_env import Converter, Event, Grid
from gfm_experiments import load_event

SAG = Event([0, 0.1, 0.1, 0.25, 0.25], [1, 1, 0.3, 0.3, 1], np.radians([0, 0, -5, -5, 0]))
ROWS = ((0, 1, 0), (0.1, 1, 0), (0.1, 0.3, -5), (0.25, 0.3, -5), (0.25, 1, 0))


def load(header, rows=(), **reading):
    Path("sag.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return load_event("sag.csv", **reading)


def assert_same(event, expected):
    for name in ("time", "voltage", "phase", "frequency_offset"):
        assert getattr(event, name) == pytest.approx(getattr(expected, name), abs=1e-9)


@pytest.mark.parametrize(
    ("header", "change", "said"),
    [
        ("t,voltage (kV),phase (deg)", lambda t, v, a: (t, 132 * v, a), "1 p.u. is the 132 kV"),
        ("t,V,angle\ns,V,deg", lambda t, v, a: (t, 400 * v, a), "1 p.u. is the 400 V"),
        ("t,V,bus angle (deg)", lambda t, v, a: (t, v, a - 40), "standing angle, and left out"),
        ("t,V,phase (deg)", lambda t, v, a: (t, v, a % 360), "unwrapped"),
        ("t,V,phase (deg)", lambda t, v, a: (t - 0.5, v, a), "under way before its time 0"),
        (
            'All,Bus 1,Bus 1\nb:tnow in s,"u1, Magnitude in p.u.",m:phiu1 in deg',
            lambda t, v, a: (t, v, a + 12),
            "'u1, Magnitude' as voltage, 'm:phiu1' as bus_angle",
        ),
        ("Time,V,phase (deg)", lambda t, v, a: (f"12:00:{t:06.3f}", v, a + 9), "standing angle"),
    ],
)
def test_what_is_assumed_is_said_once(header, change, said):
    with pytest.warns(UserWarning, match="sag.csv") as caught:
        event = load(header, [change(*row) for row in ROWS])
    assert sum(said in str(one.message) for one in caught) == 1
    skipped = "under way" in said
    assert_same(
        event, Event(SAG.time[skipped:] - 0.1 * skipped, SAG.voltage[skipped:], SAG.phase[skipped:])
    )


@pytest.mark.filterwarnings("ignore:sag.csv")
def test_of_several_buses_one_must_be_named():
    header = "All,Bus 1,Bus 1,Bus 2,Bus 2\nTime in s" + ",m:u1 in p.u.,m:phiu1 in deg" * 2
    rows = [(t, 1, 0, v, a) for t, v, a in ROWS]
    with pytest.raises(ValueError, match=r"not clear .* --channels 'Bus 1 m:u1'$"):
        load(header, rows)
    assert_same(load(header, rows, channels="Bus 2 m:u1"), SAG)


@pytest.mark.filterwarnings("ignore:sag.csv")
def test_commas_in_headings_and_numbers_are_no_delimiter():
    text = "Time in s\tu1, Magnitude in p.u.\tU1, Angle in deg\n0\t1,0\t0\n0,1\t0,3\t0"
    assert load(text) == Event([0, 0.1], [1, 0.3])


@pytest.mark.parametrize("lowest", [-math.pi, 0])
@pytest.mark.parametrize("step", [0.02, 1])
def test_a_wrapped_angle_is_unwrapped(lowest, step):
    time = np.arange(0, 8, step)
    angle = -0.4 * math.pi * time
    with pytest.warns(UserWarning, match="unwrapped"):
        event = load("t,phase (rad)", zip(time, (angle - lowest) % math.tau + lowest, strict=True))
    assert event.phase == pytest.approx(angle)


def test_a_slow_turn_between_two_rows_is_no_wrap():
    with pytest.warns(UserWarning, match="taken as written"):
        assert load("t,phase (deg)\n0,0\n1,270\n2,270").phase[-1] == pytest.approx(1.5 * math.pi)


@pytest.mark.parametrize("same", [True, False])
def test_a_frequency_that_the_angle_holds_already_counts_once(same):
    time = np.arange(0, 2, 0.02)
    jump = 0.5 * (time > 1)
    rows = zip(time, jump - same * 0.1 * math.pi * time**2, 50 - 0.1 * time, strict=True)
    with pytest.warns(UserWarning, match="sag.csv") as caught:
        event = load("t,phase (rad),f", rows)
    assert any("say the same" in str(one.message) for one in caught) == same
    assert (event.phase, event.frequency_offset) == (
        pytest.approx(jump),
        pytest.approx(-0.1 * time),
    )


def test_an_angle_in_the_first_row_is_a_jump_aloud_unless_the_table_says_which():
    with pytest.warns(UserWarning, match="-40°, which is read as a phase jump. If .* standing"):
        assert load("t,phase (deg)\n0,-40\n1,-40").phase[0] == pytest.approx(math.radians(-40))
    with pytest.warns(UserWarning, match="standing angle, and left out"):
        assert_same(load("t,phase (rad)\n-1,2\n0,2\n0,1.5"), Event([0, 0], phase=[0, -0.5]))


@pytest.mark.filterwarnings("error")
def test_rows_before_time_0_are_the_rest():
    assert load("t,v\n-0.1,1\n0,1\n0,0.3\n1,1") == Event([0, 0, 1], [1, 0.3, 1])


def test_a_table_has_a_negative_sequence_and_an_scr_at_the_grids_x_over_r():
    reading = {"converter": Converter(coupling=0.1), "grid": Grid(x_over_r=0.75)}
    with pytest.warns(UserWarning, match="gives SCR"):
        event = load("t,negative voltage (%),negative_phase (deg),SCR\n0,30,180,2", **reading)
    found = [*event.negative_voltage, *event.negative_phase, *event.reactance]
    assert found == pytest.approx([0.3, math.pi, 0.4])


@pytest.mark.filterwarnings("ignore:.*gives")
@pytest.mark.parametrize(
    "text",
    [
        "time,voltage,frequency_offset\n0,0.2,0\n0.15,0.2,-0.5\n0.15,1,0",
        "Sag 7\nt (ms);V (%);f (Hz);note\n0;20;50;\n150;20;49,5;x\n150;100;50;",
        "time,voltage,frequency offset\ncycles,pu,mHz\n0,0.2,0\n9,0.2,-500\n9,1,0",
    ],
)
@pytest.mark.filterwarnings("ignore:.*ignored")
def test_a_table_in_any_units(text):
    Path("sag.csv").write_text(text)
    assert load_event("sag.csv") == Event(
        [0, 0.15, 0.15], [0.2, 0.2, 1], frequency_offset=[0, -0.5, 0]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,voltage\n0,1\n0.2,0\n0.1,1", "row 4: the time goes back"),
        ("time,voltage\n0,0.2\n150,1", "time must be at most 60, got 150"),
        ("time,voltage (kV)\n0,40\n1,110", "1 p.u. is not clear"),
        ("time,voltage\n0,110 kV\n1,0.5", "row 3: voltage is in volts in some rows"),
        ("time,phase\n0,0\n0,5", "in rad, not °"),
        ("time,f\n" + "12:00:00,50\n" * 3, "row 2: .* too few digits"),
        ("voltage\n1", "an event needs the time"),
    ],
)
def test_a_wrong_table_is_refused_with_file_and_cause(text, message):
    Path("sag.csv").write_text(text)
    with pytest.raises(ValueError, match=f"^sag.csv: .*{message}"):
        load_event("sag.csv")
