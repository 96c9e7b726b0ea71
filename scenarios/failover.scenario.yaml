format: 1
name: failover
description: >-
  The control centre goes down for 20 s. A standby that has been receiving the telemetry takes over after 2 s, and
  estimates at once. A cold one must wait for the next scan, and without any the old estimate stays on show.
grid: case14
duration_s: 40
seed: 1

links:
  scada: {latency_ms: 150, jitter_ms: 30}
rtus:
  - {buses: all, scan_s: 4, link: scada}

estimators:
  scada: {method: wls, every_s: 1}
control_centre: {failover_s: 2, replicated: true}

events:
  - {kind: centre_restart, name: crash, at_s: 14.5, for_s: 20}

expect:
  - {kind: recovers, event: crash, within_s: 3}
  - {kind: estimate_age, below_s: 6}
  - {kind: voltage_error, below_pu: 0.004, from_s: 17}
  - {kind: false_alarms, from_s: 17}
