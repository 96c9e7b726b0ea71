"""A clock for the times that a run reports. It stands still while numba compiles or loads a kernel."""

from time import perf_counter

from numba.core import event


class _Compiling(event.Listener):
    """numba holds one lock for all such work, and takes it again while it holds it."""

    depth, began_s, total_s = 0, 0.0, 0.0

    def on_start(self, _: event.Event) -> None:
        if not self.depth:
            self.began_s = perf_counter()
        self.depth += 1

    def on_end(self, _: event.Event) -> None:
        self.depth -= 1
        if not self.depth:
            self.total_s += perf_counter() - self.began_s


_compiling = _Compiling()
event.register("numba:compiler_lock", _compiling)


def working_s() -> float:
    """From an arbitrary start."""
    return perf_counter() - _compiling.total_s
