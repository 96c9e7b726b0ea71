format: 1
name: busbar-split
description: >-
  A bus coupler opens while its indication stays closed, so the control centre takes two busbars for one. One estimator
  names the coupler and estimates both bars; the other throws good measurements away.
grid: case39
duration_s: 20
seed: 4
load: {step_s: 4}

double_busbars:
  - {bus: 15, second_bar: [line/19, line/22]}

rtus:
  - {buses: all, scan_s: 2, switch_flows: true}

estimators:
  diagnosing: {method: wls, diagnose: true}
  plain: {method: wls, bad_data: largest_residual}

events:
  - {kind: trip, at_s: 9, element: switch/coupler-15}
  - {kind: wrong_status, name: unseen-split, at_s: 9, element: switch/coupler-15}

expect:
  - {kind: diagnoses, estimator: diagnosing, event: unseen-split, within_s: 2}
  - {kind: voltage_error, estimator: diagnosing, below_pu: 0.01}
  - {kind: false_alarms, estimator: diagnosing, at_most: 0}
