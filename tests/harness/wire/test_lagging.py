"""A master's command to a simulation that has fallen behind the wall clock."""

import time

import pytest
import simpy

from devices.timebase import MILLISECOND, SECOND
from harness.streams.calendar import Calendar
from harness.wire.live import Live, WallClock


@pytest.mark.slow
def test_a_command_never_acts_before_its_receipt():
    def lag():
        clock.start, clock.end = clock.start - 500, clock.end - 500  # as if this step had taken that long
        for _ in range(2):
            sent.append((time.monotonic() - clock.start) * SECOND)
            assert clock.submit(lambda: acted.append(env.now), answered.append)
        while True:
            yield env.timeout(100 * MILLISECOND)

    env, clock, sent, acted, answered = simpy.Environment(), WallClock(), [], [], []
    env.process(lag())
    with Live(env, Calendar(), clock, [], 400 * MILLISECOND, False) as live:
        live.pace(1000 * SECOND, lambda _: len(answered) == 2 and live.interrupted.set())
    assert [at_ns >= sent_ns for at_ns, sent_ns in zip(acted, sent, strict=True)] == [True, True]
    assert (answered, clock.submit(lambda: None, answered.append)) == (acted, False)
