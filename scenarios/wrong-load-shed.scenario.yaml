format: 1
name: wrong-load-shed
description: >-
  A controller sheds load wherever the estimate shows an overload. One line really is overloaded, and a bad transducer
  makes another seem so. The estimator rejects its readings, so only the right load is shed.
grid: case30
duration_s: 15
seed: 1

links:
  scada: {latency_ms: 150, jitter_ms: 30}
rtus:
  - {buses: all, scan_s: 1, link: scada}

estimators:
  scada: {method: wls, bad_data: largest_residual}
controllers:
  relief: {shed_above_percent: 100, link: scada}

events:
  - {kind: gross_error, name: bad-meter, at_s: 5, measurement: rtu/line/28/from/*, sigmas: -80}

expect:
  - {kind: operates, element: load/4}
  - {kind: within_limits, from_s: 1}
  - {kind: sees_violations, within_s: 2}
  - {kind: identifies, event: bad-meter, within_s: 1}
  - {kind: voltage_error, below_pu: 0.004}
  - {kind: false_alarms}
