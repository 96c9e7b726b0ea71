"""Which master has selected which point, whatever its protocol."""

import threading
import time
from collections.abc import Hashable


class Selections:
    """Each protocol has a thread of its own, and they share this. A master is any object that stands for one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: dict[Hashable, tuple[object, float]] = {}  # by point: its master, and the monotonic time of its end

    def holds_off(self, point: Hashable, master: object) -> bool:
        holder, ends = self._held.get(point, (master, 0.0))
        return holder is not master and time.monotonic() < ends

    def take(self, point: Hashable, master: object, for_s: float) -> bool:
        """False if another master has it."""
        with self._lock:
            if self.holds_off(point, master):
                return False
            self._held[point] = master, time.monotonic() + for_s
            return True

    def release(self, master: object, point: Hashable = None) -> None:
        """Without a point, all of that master's."""
        with self._lock:
            self._held = {
                one: held for one, held in self._held.items() if held[0] is not master or point not in (None, one)
            }
