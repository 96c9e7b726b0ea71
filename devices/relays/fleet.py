"""The timers of a group of relays."""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import simpy

from devices.relays.characteristics import Characteristic
from devices.relays.inputs import RelayInputs
from devices.timebase import SECOND


def run_relays(
    env: simpy.Environment,
    inputs: RelayInputs,
    characteristic: Characteristic,
    step_ns: int,
    operate: Callable[[dict[int, str]], None],
) -> Generator[simpy.Event, Any, None]:
    """A stage operates when the integral of dt / t(now) reaches 1, and starts afresh once it drops out.

    The relays look at each step and whenever a timer runs out, so they are late by less than a step and never early.
    `operate` gets those that operate at one instant, each with its reason, and again at each look until they drop out.
    """
    progress = np.zeros((1, 1))
    yield env.timeout(0)  # what happens at time 0 has always been so
    while True:
        now_ns = int(env.now)
        times_s, quantity = characteristic.times_s(inputs, now_ns)
        wait_ns, picked_up = step_ns - now_ns % step_ns, np.isfinite(times_s)
        progress = np.where(picked_up, progress, 0.0)
        if picked_up.any():
            times_ns = np.maximum(times_s * SECOND, 0.1)
            left_ns = np.multiply(1 - progress, times_ns, out=np.full(times_s.shape, np.inf), where=picked_up)
            if (due := left_ns < 1).any():
                relays = np.flatnonzero(due.any(axis=1)).tolist()
                operate({one: characteristic.reason(int(due[one].argmax()), quantity[one]) for one in relays})
            wait_ns = round(min(wait_ns, left_ns[~due].min(initial=np.inf)))
            progress = np.minimum(progress + wait_ns / times_ns, 1)
        yield env.timeout(wait_ns)
