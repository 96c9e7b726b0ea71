format: 1
name: hidden-overload
description: >-
  After August 2003. A line trips and its breaker is still reported closed, just after the estimator has stalled. A
  watchdog starts the estimator again, it finds the wrong status, and a controller relieves the overloaded line before
  its relay trips. Without the watchdog, three more lines trip one after the other.
grid: case30
duration_s: 30
seed: 1

links:
  scada: {latency_ms: 150, jitter_ms: 30}
rtus:
  - {buses: all, scan_s: 1, link: scada, full_scale: 10}

estimators:
  scada: {method: wls, diagnose: true}
control_centre: {watchdog_s: 4}
controllers:
  operator: {shed_above_percent: 100, shed_percent: 30, link: scada}

relays:
  - {kind: overcurrent, element: line/*, pickup_percent: 105, delay_s: 8, step_ms: 50}

events:
  - {kind: load_step, name: lighter-start, at_s: 0, element: load/4, scale: 0.75}  # the case as published overloads line/9
  - {kind: estimator_stall, name: stall, at_s: 3}
  - {kind: trip, name: line-out, at_s: 3.5, element: line/27}
  - {kind: wrong_status, name: unreported, at_s: 3.5, element: line/27}

expect:
  - {kind: sees_violations, within_s: 5}
  - {kind: within_limits, longer_than_s: 6}
  - {kind: operates, element: load/14}
  - {kind: intact}
  - {kind: recovers, event: stall, within_s: 5}
  - {kind: diagnoses, event: unreported, within_s: 5}
  - {kind: voltage_error, below_pu: 0.004, from_s: 7}
  - {kind: false_alarms, until_s: 3}
