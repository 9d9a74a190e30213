"""Recorded grid events: three-phase phasors or waveforms, reduced to the positive sequence."""

from gfm_experiments._inputs.records.pmu import phasor_merit, read_phasors
from gfm_experiments._inputs.records.sequences import event_of_phasors
from gfm_experiments._inputs.records.waveforms import SUFFIXES, read_waveforms

__all__ = ["SUFFIXES", "event_of_phasors", "phasor_merit", "read_phasors", "read_waveforms"]
