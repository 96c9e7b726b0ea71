format: 1
name: showcase
description: >-
  A bad meter, a spoofed clock, a short circuit and a trip that nobody reports, one after the other on IEEE 118. Four
  estimators work on the same data. Those that diagnose name each fault and undo it, and the plain one shows the harm.
grid: case118
duration_s: 35
seed: 7
load: {step_s: 2}

links:
  scada: {latency_ms: 150, jitter_ms: 40}
  fibre: {latency_ms: 12, jitter_ms: 3, loss: 0.001}
rtus:
  - {buses: all, scan_s: 2, link: scada}
pmus:
  - {buses: [14, 16, 33, 36], rate_hz: 30, link: fibre} # both ends of lines 19 and 46
  - {buses: observable, rate_hz: 30, link: fibre}

estimators:
  hybrid: {method: wls, every_s: 1, diagnose: true}
  phasors: {method: linear, diagnose: true}
  robust: {method: shgm, every_s: 1}
  plain: {method: wls, every_s: 1}

events:
  - {kind: gross_error, name: bad-meter, at_s: 5, for_s: 5, measurement: rtu/line/20/from/p, sigmas: 25}
  - {kind: gps_spoof, name: spoofed-clock, at_s: 14, for_s: 4, device: pmu/48, offset_us: 150}
  - kind: short_circuit
    name: fault
    at_s: 22.2
    for_s: 0.12
    element: line/19
    type: line_to_ground
    location: 0.3
    reclose_s: 0.4
  - {kind: trip, name: trip, at_s: 30, element: line/46}
  - {kind: wrong_status, name: unreported-trip, at_s: 30, element: line/46}

expect:
  - {kind: diagnoses, estimator: hybrid, event: bad-meter, within_s: 3}
  - {kind: diagnoses, estimator: hybrid, event: spoofed-clock, within_s: 2, size_within_percent: 15}
  - {kind: diagnoses, estimator: phasors, event: fault, within_s: 0.15, size_within_percent: 5}
  - {kind: diagnoses, estimator: hybrid, event: unreported-trip, within_s: 3}
  - {kind: voltage_error, estimator: hybrid, below_pu: 0.005, until_s: 30}
  - {kind: false_alarms, estimator: hybrid, at_most: 0}
