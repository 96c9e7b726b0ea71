format: 1
name: ct-saturation
description: >-
  A fault at a busbar saturates the current transformers that feed it. The estimator sets those channels aside and keeps
  the voltages right. The run stores the waveforms as COMTRADE.
grid: case14
duration_s: 1.5
seed: 5
load: {walk_percent: 0}

pmus:
  - {buses: [2], rate_hz: 60, model: waveform, ct_knee: 20, ct_remanence: 0.5, cvt: true, harmonics: {5: 2, 7: 1}}
  - {buses: [0, 1, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13], rate_hz: 60}

estimators:
  guarded: {method: linear, bad_data: largest_residual}
  plain: {method: linear}

events:
  - {kind: short_circuit, name: busbar-fault, at_s: 0.5, for_s: 0.2, element: bus/2, r_ohm: 0.5}

expect:
  - {kind: identifies, estimator: guarded, event: busbar-fault, within_s: 0.06}
  - {kind: voltage_error, estimator: guarded, below_pu: 0.005, from_s: 0.58, until_s: 0.69}
record: {waveforms: pmu/2, waveforms_from_s: 0.45, waveforms_until_s: 0.8}
