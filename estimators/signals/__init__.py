"""Statistics of phasor recordings: what kind of noise a PMU has, and so what sigma to give it."""

from estimators.signals.analysis import SignalAnalysis, analyse_signal, positive_sequence

__all__ = ["SignalAnalysis", "analyse_signal", "positive_sequence"]
