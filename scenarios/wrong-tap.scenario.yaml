format: 1
name: wrong-tap
description: >-
  A tap changer's indicator slips by two positions. One estimator names the transformer, finds the true position and
  uses it; the other believes the indicator.
grid: case57
duration_s: 20
seed: 5
load: {step_s: 4}

rtus:
  - {buses: all, scan_s: 2}

estimators:
  diagnosing: {method: wls, diagnose: true}
  plain: {method: wls}

events:
  - {kind: wrong_tap, name: slipped-indicator, at_s: 9, element: trafo/8, steps: -2}

expect:
  - {kind: diagnoses, estimator: diagnosing, event: slipped-indicator, within_s: 2, size_within_percent: 10}
  - {kind: voltage_error, estimator: diagnosing, below_pu: 0.01}
  - {kind: false_alarms, estimator: diagnosing, at_most: 0}
