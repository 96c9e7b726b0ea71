"""The three ways an estimate can fail."""

from collections.abc import Iterable, Sequence


def some(items: Iterable[object], limit: int = 12) -> str:
    """List items for a message, cut short where there are many."""
    names = [str(item) for item in items]
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


class InvalidInput(ValueError):
    """A grid, a measurement or an option makes no sense. The message names it."""


class Unobservable(RuntimeError):
    """The measurements do not determine every live bus.

    `buses` cannot be estimated together with the rest of their grid. `islands` are the groups of buses that can each
    be estimated alone, largest first.
    """

    def __init__(self, buses: Sequence[int], islands: Sequence[Sequence[int]], detail: str = "") -> None:
        super().__init__(buses, islands, detail)
        self.buses = list(buses)
        self.islands = [list(island) for island in islands]
        self.detail = detail

    def __str__(self) -> str:
        islands = some((f"[{some(island, 6)}]" for island in self.islands), 4) or "none"
        noun = "bus" if len(self.buses) == 1 else "buses"
        return f"unobservable {noun}: {some(self.buses)}. Observable islands: {islands}. {self.detail}".rstrip()


class NotConverged(RuntimeError):
    """The iteration found no solution."""

    def __init__(self, reason: str, iterations: int = 0) -> None:
        super().__init__(reason, iterations)
        self.reason = reason
        self.iterations = iterations

    def __str__(self) -> str:
        return f"no convergence{f' after {self.iterations} iterations' if self.iterations else ''}: {self.reason}"
