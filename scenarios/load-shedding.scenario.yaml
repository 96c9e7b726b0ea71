format: 1
name: load-shedding
description: >-
  Two generators trip on IEEE 39, which is more than the governors can make up. Under-frequency relays shed load in
  stages, and that arrests the fall. The PMUs and the estimator track the grid through it.
grid: case39
dynamics: swing
duration_s: 10
seed: 1

links:
  fibre: {latency_ms: 10, jitter_ms: 2}
pmus:
  - {buses: observable, rate_hz: 10, link: fibre}

estimators:
  phasors: {method: linear}

relays:
  - {kind: under_frequency, element: load/*, below_hz: 59.3, delay_s: 0.15, shed_percent: 10, step_ms: 50}
  - {kind: under_frequency, element: load/*, below_hz: 58.9, delay_s: 0.15, shed_percent: 10, step_ms: 50}

events:
  - {kind: trip, at_s: 1, element: gen/7}
  - {kind: trip, at_s: 1, element: gen/4}

expect:
  - {kind: frequency_nadir, above_hz: 58.7}
  - {kind: intact}
  - {kind: voltage_error, below_pu: 0.01, from_s: 6}
  - {kind: false_alarms}
