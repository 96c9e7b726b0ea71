format: 1
name: thin-neighbour
description: >-
  After September 2011. A line trips in a neighbour's grid, and one more outage there would now overload others. With
  the neighbour's telemetry, N-1 analysis of the estimate shows that. Without the two RTUs at that line, the estimated
  voltages are still right and raise no alarm, but the contingency stays hidden.
grid: case39
duration_s: 12
seed: 1

links:
  scada: {latency_ms: 150, jitter_ms: 30}
  exchange: {latency_ms: 300, jitter_ms: 30}
rtus:
  - buses: [0, 1, 2, 3, 4, 5, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31,
            32, 33, 34, 35, 36, 37]
    scan_s: 1
    link: scada
  - {buses: [6, 7, 8, 38], scan_s: 1, link: exchange, full_scale: 4}

estimators:
  scada: {method: wls}

events:
  - {kind: trip, name: neighbours-line, at_s: 4.6, element: line/12}

expect:
  - {kind: contingencies_agree, outages: line/*, every_s: 4}
  - {kind: flow_error, below_percent: 3}
  - {kind: voltage_error, below_pu: 0.006}
  - {kind: false_alarms}
