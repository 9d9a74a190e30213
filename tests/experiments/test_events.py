"""Events from tables, PMU phasors and COMTRADE records, all made here from one known sag."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gfm_env import Event
from gfm_experiments import load_event

THIRDS = np.exp(-2j * math.pi / 3 * np.arange(3))[:, None]
ANALOG = [("IA", "A"), ("VA", "kV"), ("VB", "kV"), ("VC", "kV")]


def phasors(time, offset=0.05, negative=0.0, depth=0.4):
    """To `depth` and −0.3 rad from 0.3 to 0.5 s, a little off the nominal frequency."""
    sagging = (time >= 0.3) & (time < 0.5)
    positive = np.where(sagging, depth * np.exp(-0.3j), 1)
    return (
        63.5
        * (positive * THIRDS + negative * sagging / THIRDS)
        * np.exp(1j * (2 + 2 * math.pi * offset * time))
    )


def comtrade(analog=ANALOG, mix=None, form="ASCII", rate=1600, single_file=False, keep=1.0, **sag):
    time = np.arange(int(0.9 * rate)) / rate
    waves = (phasors(time, **sag) * np.exp(2j * math.pi * 50 * time)).real
    counts = np.rint(
        200 * np.vstack([waves[:1], waves] if mix is None else np.array(mix) @ waves)
    ).astype(int)
    channels = [
        f"{k + 1},{name},,,{unit},0.005,0,0,-32767,32767,1,1,P"
        for k, (name, unit) in enumerate(analog)
    ]
    stamp = "01/02/2026,10:00:00.000000"
    lines = [
        "Süd,1,1999",
        f"{len(analog)},{len(analog)}A,0D",
        *channels,
        "50",
        "1",
        f"{rate},{len(time)}",
        stamp,
        stamp,
        form,
        "1",
    ]
    rows = np.column_stack([np.arange(len(time)) + 1, np.rint(1e6 * time), counts.T]).astype(int)[
        : int(keep * len(time))
    ]
    if form == "ASCII":
        data = "".join(",".join(map(str, row)) + "\r\n" for row in rows).encode()
    else:
        data = b"".join(
            row[:2].astype("<u4").tobytes() + row[2:].astype("<i2").tobytes() for row in rows
        )
    header = "\r\n".join([*lines, ""]).encode("cp1252")
    if single_file:
        marks = (
            b"--- file type: CFG ---\r\n",
            f"--- file type: DAT {form}: {len(data)} ---\r\n".encode(),
        )
        Path("sag.cff").write_bytes(marks[0] + header + marks[1] + data)
        return "sag.cff"
    Path("sag.cfg").write_bytes(header)
    Path("sag.DAT").write_bytes(data)
    return "sag.cfg"


def pmu(
    names=("L{}-Mag [Vrms]", "L{}-Ang [Deg]"),
    clock=lambda t: (1.5e18 + 1e9 * t).astype(int),
    heading="",
    **sag,
):
    time = np.arange(108) / 120
    table = {heading: clock(time), "C1-Mag [Arms]": 5.0, "C1-Ang [Deg]": 0.0}
    for k, phasor in enumerate(phasors(time, **sag), 1):
        table[names[0].format(k)] = abs(phasor)
        table[names[1].format(k)] = np.angle(phasor, deg="Deg" in names[1])
    pd.DataFrame(table).to_csv("pmu.csv", index=False)
    return "pmu.csv"


def assert_is_the_sag(event):
    middle = event.time[event.voltage < 0.7].mean()
    assert np.interp(middle, event.time, event.voltage) == pytest.approx(0.4, abs=2e-3)
    assert np.interp(middle, event.time, event.phase) == pytest.approx(-0.3, abs=5e-3)
    assert np.diff(event.time)[event.voltage[1:] < 0.7].sum() == pytest.approx(0.2, abs=0.01)
    assert middle == pytest.approx(0.125, abs=0.02)
    assert [*event.voltage[[0, -1]], *event.phase[[0, -1]]] == pytest.approx([1, 1, 0, 0], abs=5e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "record",
    [
        {},
        {"form": "BINARY", "rate": 1111},
        {"single_file": True},
        {"single_file": True, "form": "BINARY"},
        {
            "analog": [("U L3", "V"), ("3U0", "V"), ("U L1", "V"), ("U L2", "V")],
            "mix": [[0, 0, 1], [1, 1, 1], [1, 0, 0], [0, 1, 0]],
        },
        {"analog": [("Vab", "V"), ("Vcb", "V")], "mix": [[1, -1, 0], [0, -1, 1]]},
    ],
)
def test_comtrade_gives_the_positive_sequence(record):
    assert_is_the_sag(load_event(comtrade(**record)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "table",
    [
        {},
        {
            "names": ("V{} magnitude", "V{} angle"),
            "clock": lambda t: 1000 * t,
            "heading": "Time (ms)",
        },
        {
            "clock": lambda t: pd.Timestamp("2026-01-01") + pd.to_timedelta(t, "s"),
            "heading": "Timestamp",
        },
    ],
)
def test_phasors_give_the_positive_sequence(table):
    assert_is_the_sag(load_event(pmu(**table)))


def test_two_sets_of_voltages_must_be_told_apart():
    analog = [(f"{place} V{phase}", "V") for place in ("BUS", "LINE") for phase in "ABC"]
    path = comtrade(analog, np.vstack([np.eye(3), np.zeros((3, 3))]))
    with pytest.raises(ValueError, match=r"not clear which of 'BUS VA', .* name the channels"):
        load_event(path)
    assert_is_the_sag(load_event(path, channels="BUS VA, BUS VB, BUS VC"))
    with pytest.raises(ValueError, match="does not start with three balanced voltages"):
        load_event(path, channels=["LINE VA", "LINE VB", "LINE VC"])


@pytest.mark.parametrize("make", [comtrade, pmu])
def test_a_large_negative_sequence_gets_a_warning(make):
    with pytest.warns(UserWarning, match="negative sequence reaches 0.3"):
        assert_is_the_sag(load_event(make(negative=0.3)))


def test_phases_in_reverse_order_are_swapped_aloud():
    with pytest.warns(UserWarning, match="turn backwards"):
        assert_is_the_sag(load_event(comtrade(ANALOG[1:], np.eye(3)[[0, 2, 1]])))


@pytest.mark.parametrize(
    ("make", "record", "message"),
    [
        (
            comtrade,
            {"analog": [("IA", "A"), ("IB", "A"), ("IC", "A")], "mix": np.eye(3)},
            "no voltages",
        ),
        (comtrade, {"offset": 28}, "about 78 Hz, far off its nominal frequency of 50"),
        (comtrade, {"offset": 1.5}, r"\+1.50 Hz off its nominal"),
        (
            comtrade,
            {"keep": 0.5},
            "cut short.* promises 1,440 samples, and the data ends after 720",
        ),
        (comtrade, {"keep": 0.9, "form": "BINARY"}, "cut short"),
        (comtrade, {"keep": 0.9, "single_file": True}, "cut short"),
        (comtrade, {"rate": 200}, "fewer than 6 samples a cycle"),
        (pmu, {"offset": -2}, "-2.00 Hz off its nominal"),
        (pmu, {"names": ("I{}-Mag [Arms]", "I{}-Ang [Deg]")}, "no voltages"),
        (
            pmu,
            {"clock": lambda t: t + (t > 0.6), "heading": "time"},
            "row 75: it is 1.00833 s after",
        ),
    ],
)
def test_a_record_that_would_mislead_is_refused(make, record, message):
    with pytest.raises(ValueError, match=message):
        load_event(make(**record))


def test_a_table_of_phasors_that_is_cut_short_or_has_lost_frames_is_refused():
    lines = Path(pmu()).read_text().splitlines()
    Path("pmu.csv").write_text("\n".join([*lines[:-1], lines[-1][:60]]))
    with pytest.raises(ValueError, match="row 109: it is cut short"):
        load_event("pmu.csv")
    Path("pmu.csv").write_text(
        "\n".join([*lines[:9], lines[9].split(",")[0] + ",0" * 8, *lines[10:]])
    )
    with pytest.raises(ValueError, match="row 10: every phasor is exactly 0"):
        load_event("pmu.csv")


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
        ("time,voltage (kV)\n0,110", "row 2: voltage cannot be in 'kv'"),
        ("voltage\n1", "an event needs the time"),
    ],
)
def test_a_wrong_table_is_refused_with_file_and_cause(text, message):
    Path("sag.csv").write_text(text)
    with pytest.raises(ValueError, match=f"^sag.csv: .*{message}"):
        load_event("sag.csv")
