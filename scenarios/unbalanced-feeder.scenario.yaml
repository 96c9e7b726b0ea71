format: 1
name: unbalanced-feeder
description: >-
  An OpenDSS feeder is estimated phase by phase from three RTUs, smart meters and forecasts. A single-phase load comes
  on, and then a fuse blows on a lateral. It needs the opendss extra.
grid: hill-feeder.dss
duration_s: 30
seed: 3
load: {step_s: 5}

rtus:
  - {buses: [station, town, ridge], scan_s: 1}
smart_meters:
  - {buses: [shops, farms, crusher, school], every_s: 15}
forecasts:
  - {buses: [barn, cabins]}

estimators:
  feeder: {method: hachtel}

events:
  - {kind: single_phase_load, at_s: 10, bus: ridge, phase: a, p_mw: 0.4}
  - {kind: open_phase, name: fuse, at_s: 20, element: line/cabins, phase: a}

expect:
  - {kind: voltage_error, below_pu: 0.02}
  - {kind: unbalance, below_percent: 2}
  - {kind: unbalance, name: unbalance-error, of: error, below_percent: 0.2}
  - {kind: available}
