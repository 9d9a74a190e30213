"""Recorded grid events: phasors or waveforms, reduced to their two sequences."""
