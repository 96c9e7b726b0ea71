# federation.py starts a broker, runs this, and is the other federate.
format: 1
description: Another federate ramps a load, opens a line, and estimates the state beside the rig's own estimator.
grid: case14
duration_s: 12
load: {walk_percent: 0}
rtus:
  - {buses: all, scan_s: 1}
helics:
  loads: {load/10: town/power}
  breakers: {line/3: town/breaker}
estimators:
  ours: {method: wls}
  theirs: {federate: town/estimate, timeout_s: 0.5}
expect:
  - {kind: available, estimator: theirs}
  - {kind: voltage_error, estimator: theirs, below_pu: 0.006}
