format: 1
name: bad-leverage-point
description: >-
  P and Q go wrong by 40 sigma on the grid's shortest line, where one meter outweighs its neighbours. Plain least
  squares follows the error; the robust estimator suppresses it.
grid: case14
duration_s: 30
seed: 6

rtus:
  - {buses: all, scan_s: 2, vt: 0.1, ct: 0.5, noise: 0.0005, measure: [bus/*/v]}

estimators:
  robust: {method: shgm}
  plain: {method: wls}
