format: 1
name: wrong-load-shed
description: >-
  A controller sheds load wherever the estimate shows an overload. One line really is overloaded, and a wrong CT ratio
  makes another seem so, in a corner where one bus has no RTU. The estimator rejects those readings, so only the right
  load is shed.
grid: case30
duration_s: 15
seed: 1

links:
  scada: {latency_ms: 150, jitter_ms: 30}
rtus:
  - buses: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 22, 23, 24, 25, 26, 27, 28, 29]
    scan_s: 1
    link: scada

estimators:
  scada: {method: wls, bad_data: largest_residual}
controllers:
  relief: {shed_above_percent: 98, link: scada}

events:
  - {kind: ratio_error, name: bad-meter, at_s: 5, transformer: rtu/line/28/from/ct, percent: 60}

expect:
  - {kind: operates, element: load/4}
  - {kind: within_limits, from_s: 1}
  - {kind: sees_violations, within_s: 2}
  - {kind: identifies, event: bad-meter, within_s: 1}
  - {kind: voltage_error, below_pu: 0.004}
  - {kind: false_alarms}
