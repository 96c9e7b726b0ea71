# gridrig run kalman.scenario.yaml --allow-code
format: 1
description: With noisy meters and a quiet load, a Kalman filter is closer than WLS, which forgets each scan.
grid: case14
duration_s: 40
load: {walk_percent: 0.02}
rtus:
  - {buses: all, scan_s: 1, noise: 0.01, vt: ideal, ct: ideal}
estimators:
  kalman: {call: "kalman:KalmanFilter", options: {walk_pu: 0.0001}}
  wls: {method: wls}
events:
  - {kind: trip, at_s: 20.5, element: line/3}
expect:
  - {kind: available, estimator: kalman}
  - {kind: voltage_error, estimator: kalman, below_pu: 0.01}
