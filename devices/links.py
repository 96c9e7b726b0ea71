"""Communication links. A message's fate is drawn when it is sent, so it costs no event of its own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from devices.grid import Bools, Ints
from devices.noise import NoiseBank
from devices.timebase import MILLISECOND, NEVER, Spell, spared


@dataclass(frozen=True)
class LinkSettings:
    latency_ms: float = 0.0
    jitter_ms: float = 0.0
    loss: float = 0.0
    burst: float = 1.0  # the mean number of messages lost in a row
    reorder: float = 0.0
    reorder_ms: float = 50.0

    @property
    def usual_delay_ns(self) -> int:
        """Exceeded only by reordered messages, and by one other in three million."""
        return round((self.latency_ms + 5 * self.jitter_ms) * MILLISECOND)


class Links:
    """Each device's own path over one kind of link. Messages keep their order, except those picked to be held back."""

    def __init__(self, seed: int, names: Sequence[str], settings: LinkSettings) -> None:
        self.settings = settings
        self.outages: list[Spell] = []
        self.sent, self.lost, self._last_arrival = np.zeros((3, len(names)), np.int64)
        self._noise = NoiseBank(seed, names, "link", 3)
        self._losing = np.zeros(len(names), bool)
        # Gilbert's two states: a burst goes on with probability 1 - 1/burst, and starts often enough to lose `loss`.
        loss, burst = settings.loss, settings.burst
        start, go_on = (loss, loss) if burst == 1 or loss == 1 else (loss / (1 - loss) / burst, 1 - 1 / burst)
        self._start, self._go_on, self._hold = ndtri([min(start, 1), go_on, settings.reorder])

    def send(self, time_ns: int, sending: Bools) -> Ints:
        """When each device's message arrives; NEVER if it is lost or none is sent."""
        settings = self.settings
        jitter, luck, order = self._noise.draw().reshape(-1, 3).T
        delay = np.maximum(settings.latency_ms + settings.jitter_ms * jitter, 0) * MILLISECOND
        arrival = np.maximum(time_ns + delay.astype(np.int64), self._last_arrival)
        self._losing = luck < (self._start if settings.burst == 1 else np.where(self._losing, self._go_on, self._start))
        delivered = sending & ~self._losing
        if self.outages:
            delivered &= spared(self.outages, len(sending), time_ns)
        self._last_arrival = np.where(delivered, arrival, self._last_arrival)
        if settings.reorder:
            arrival += (order < self._hold) * round(settings.reorder_ms * MILLISECOND)
        self.sent += sending
        self.lost += sending ^ delivered
        return np.where(delivered, arrival, NEVER)
