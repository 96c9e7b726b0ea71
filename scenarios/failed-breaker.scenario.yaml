format: 1
name: failed-breaker
description: >-
  A line's distance relays see a fault in their first zone, but its breaker does not open. The relays of the three
  neighbouring lines clear the fault in their third zones, and the estimator follows what the RTUs report.
grid: case9
duration_s: 10
seed: 1

links:
  scada: {latency_ms: 100, jitter_ms: 20}
rtus:
  - {buses: all, scan_s: 1, link: scada, full_scale: 6}

estimators:
  scada: {method: wls}

relays:
  - {kind: distance, element: line/*, reach_percent: [80, 120, 250], delay_s: [0, 0.3, 0.8]}

events:
  - {kind: stuck_breaker, at_s: 0, element: line/4}
  - {kind: short_circuit, name: fault, at_s: 2.2, for_s: null, element: line/4, location: 0.4}

expect:
  - {kind: operates, element: line/4, until_s: 2.9}
  - {kind: operates, element: [line/2, line/3, line/5], from_s: 2.9}
  - {kind: within_limits, from_s: 4}
  - {kind: voltage_error, below_pu: 0.006, from_s: 4}
  - {kind: false_alarms}
