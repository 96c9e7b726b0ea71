"""What every method is: options, a choice of the rows it can use, and a way from readings to a state."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, ClassVar

from estimators.arrays import Bools, Complexes, Floats
from estimators.errors import InvalidInput
from estimators.measurements import Measurements
from estimators.measurements.table import Plan
from estimators.model.binding import bind
from estimators.model.coverage import Coverage
from estimators.model.problem import Factored, Problem
from estimators.model.readings import read
from estimators.model.rows import Readings
from estimators.model.taps import TapChoice
from estimators.network import Network
from estimators.option_checks import require_positive


@dataclass(frozen=True)
class Options:
    tolerance_pu: float = 1e-8
    max_iterations: int = 50

    def __post_init__(self) -> None:
        require_positive("tolerance_pu", self.tolerance_pu)
        if not isinstance(self.max_iterations, Integral) or self.max_iterations < 1:
            raise InvalidInput(f"max_iterations must be a whole number from 1, not {self.max_iterations!r}")

    def check_against(self, network: Network) -> None:
        """Refuse options that name what the network lacks."""
        self.tap_choice(network)

    def tap_choice(self, network: Network) -> TapChoice | None:
        return None


@dataclass(frozen=True)
class TapOptions(Options):
    taps: str | Iterable[int | str] = ()
    tap_std_dev: float = 0.03
    complex_taps: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("tap_std_dev", self.tap_std_dev)

    def tap_choice(self, network: Network) -> TapChoice | None:
        if isinstance(self.taps, tuple) and not self.taps:
            return None
        return TapChoice.of(network, self.taps, self.tap_std_dev, self.complex_taps) or None


@dataclass(eq=False)
class Solution:
    state: Complexes
    readings: Readings  # with zero weight on every row that was not used
    coverage: Coverage
    iterations: int
    path: list[Complexes] = field(default_factory=list)  # the state after each step
    # Set by a method whose answer is not the least-squares state, and may lie far from it: how closely it converged.
    approximate_to_pu: float | None = None
    prior: Floats | None = None  # diagonal blocks that add to the gain
    # Set by a linear method, for the tests to use: its factor, at the point from which it took its last step.
    factored: Factored | None = None
    last_step: Complexes | None = None
    rivals: list[Complexes] = field(default_factory=list)  # states that fit as well, with a current turned round
    by_row: dict[str, Floats] = field(default_factory=dict)  # further columns for the table of measurements
    by_node: dict[str, Any] = field(default_factory=dict)  # and for that of buses
    details: dict[str, Any] = field(default_factory=dict)


class Method(ABC):
    """Made once for a prepared problem; it may keep factors and weights from one snapshot to the next."""

    options_type: ClassVar[type[Options]] = Options
    refusal: ClassVar[str] = ""  # why `readings` leaves a measurement out
    needs: ClassVar[str] = ""  # what `observing` demands
    is_linear: ClassVar[bool] = False
    suppresses: ClassVar[bool] = False  # it deals with bad data by itself
    exact_constraints: ClassVar[bool] = False

    def __init__(self, problem: Problem, options: Any) -> None:
        self.problem = problem
        self.options = options

    @classmethod
    def problem_of(cls, network: Network, plan: Plan, options: Options, pseudo: bool) -> Problem:
        return Problem(bind(network, plan, options.tap_choice(network), pseudo))

    def readings(self, measurements: Measurements, dropped: Bools) -> Readings:
        """The snapshot, with zero weight on the rows that are `dropped` or that this method cannot use."""
        return read(self.problem.binding, measurements, dropped)

    def observing(self, readings: Readings) -> Readings:
        """The rows that must observe the grid by themselves."""
        return readings

    def refined(self, solution: Solution, false_alarm_rate: float) -> Solution:
        """A method that only comes near the least-squares state gets a second try where that would raise an alarm."""
        return solution

    @abstractmethod
    def solve(self, readings: Readings, coverage: Coverage, start: Complexes | None) -> Solution:
        """Raises `NotConverged` rather than return a state that is no solution."""
