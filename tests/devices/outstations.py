"""Two RTUs' points, and a grid that only notes what it is told."""

import time

from devices.telecontrol import BREAKER, BREAKER_COMMAND, BUFFER_OVERFLOW, MEASUREMENT, TAP, TAP_COMMAND, Point, Value

STAMP_S = 1_700_000_000


def points_of(station, measurements):
    def point(name, kind, address, index, scale=1.0):
        return Point(f"rtu/{station}", name, kind, station, address, 1000 + station, index, scale)

    return [
        *(point(f"flow {n}", MEASUREMENT, 1 + n, n, 1e-3) for n in range(measurements)),
        point("line", BREAKER, 10_001, 0),
        point("tap", TAP, 20_001, measurements),
        point("line", BREAKER_COMMAND, 30_001, 0),
        point("tap", TAP_COMMAND, 40_001, 1),
    ]


RTUS = {1: points_of(1, 2), 2: points_of(2, 500)}
POINTS = [*RTUS[1], *RTUS[2], Point("rtu/1", "overflow", BUFFER_OVERFLOW, 1, 50_001)]


def scan(station, value, **quality):
    flows = (point for point in RTUS[station] if point.kind == MEASUREMENT)
    return [Value(point, value + point.index, STAMP_S * 10**9, **quality) for point in flows]


def status(station, closed, position, **quality):
    states = zip(RTUS[station][-4:-2], (closed, position), strict=True)
    return [Value(point, state, STAMP_S * 10**9, **quality) for point, state in states]


class NotingControls:
    def __init__(self):
        self.needs_select, self.refuses, self.fails, self.obeyed = False, None, None, []

    def refusal(self, point, up):
        return self.refuses

    def operate(self, point, up, done):
        self.obeyed += [(point.station, point.name, up)] * (not self.fails)
        done(time.monotonic(), self.fails)
