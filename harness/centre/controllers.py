"""Controllers: they get each estimate, and answer with commands."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pydantic import TypeAdapter, ValidationError

from devices.timebase import SECOND
from estimators import InvalidInput
from estimators.network.switching import sections
from harness.centre.inputs import Attempt
from harness.centre.output import Output
from harness.centre.task import Task
from harness.spec.control import Command
from harness.spec.problems import NoSuchElement
from harness.spec.tracebacks import describe_exception
from harness.spec.user_code import UserCodeFailed

_COMMAND: TypeAdapter[Command] = TypeAdapter(Command)


@dataclass(frozen=True, eq=False)
class ShownEstimate:
    """What a controller gets, whichever kind of estimator made it. Its tables are worked out on first use."""

    time_s: float
    consistent: bool
    _output: Output

    @cached_property
    def net(self) -> Any:
        """A copy of the control centre's grid, with the schedule's loads."""
        return copy.deepcopy(self._output.network.source)

    @cached_property
    def buses(self) -> pd.DataFrame:
        voltage, network = self._output.voltage, self._output.network
        columns = {"vm_pu": abs(voltage), "va_degree": np.angle(voltage, deg=True)}
        return pd.DataFrame(columns, network.table_index.view())

    @cached_property
    def flows(self) -> pd.DataFrame:
        network, (power, current) = self._output.network, self._output.flows
        columns = {"bus": network.whole_bus[network.ends.bus], "p_mw": power.real, "q_mvar": power.imag}
        columns |= {"i_ka": current, "loading_percent": 100 * current / network.end_rating_ka}
        return pd.DataFrame(columns, pd.MultiIndex.from_frame(network.end_places)).sort_index()


class OverloadShedding:
    """Sheds the nearest load to which each overloaded branch delivers its active power."""

    def __init__(self, above_percent: float, shed_percent: float, wait_s: float, loads: pd.Series) -> None:
        """`loads` are the buses, by the names of the loads."""
        self._above_percent, self._shed_percent, self._wait_s, self._loads = above_percent, shed_percent, wait_s, loads
        self._shed_s: dict[Any, float] = {}

    def __call__(self, estimate: ShownEstimate) -> list[dict[str, Any]]:
        buses = self._relieving(estimate)
        buses = [bus for bus in buses if estimate.time_s - self._shed_s.get(bus, -np.inf) >= self._wait_s]
        self._shed_s |= dict.fromkeys(buses, estimate.time_s)
        loads = self._loads.index[self._loads.isin(buses)]
        return [{"kind": "shed", "element": load, "percent": self._shed_percent} for load in loads]

    def _relieving(self, estimate: ShownEstimate) -> list[Any]:
        """It follows the power from the overloaded ends to the first buses that have a load."""
        flows, network = estimate.flows.reset_index(), estimate._output.network
        if not (is_over := flows.loading_percent > self._above_percent).any():
            return []
        site = pd.Series(sections(network, network.couplers.closed), network.whole_bus).groupby(level=0).first()
        flows["site"], receives = flows.bus.map(site), flows.p_mw < 0
        branch = flows.groupby(["element_type", "element"]).ngroup()
        # A third winding that is not overloaded itself is relieved only if the one that feeds it is.
        reached = set(flows.site[receives & (is_over | branch.isin(branch[is_over & ~receives]))])
        loaded, onward = set(site[self._loads]), set(reached)
        while onward := onward - loaded:
            fed = flows.site[receives & branch.isin(branch[~receives & flows.site.isin(onward)])]
            onward = set(fed) - reached
            reached |= onward
        return site.index[site.isin(reached & loaded)].tolist()


class Controller:
    """Observes one estimator. A fault in it ends the run, since the grid's course would no longer be the one meant."""

    def __init__(
        self, name: str, estimator: str, decide: Callable[[ShownEstimate], Any], send: Callable[[Command], None]
    ) -> None:
        self._name, self._estimator, self._decide, self._send = name, estimator, decide, send

    def observe(self, task: Task, attempt: Attempt) -> None:
        if task.name != self._estimator or not isinstance(output := attempt.output, Output):
            return
        try:
            returned = self._decide(ShownEstimate(attempt.time_ns / SECOND, output.consistent, output))
            commands = [] if returned is None else [returned] if isinstance(returned, Mapping | str) else list(returned)
        except (Exception, SystemExit) as error:
            raise UserCodeFailed(f"the controller {self._name} failed with {describe_exception(error)}") from None
        for command in commands:
            try:
                self._send(_parsed(command))
            except (InvalidInput, NoSuchElement) as error:
                raise UserCodeFailed(f"the controller {self._name} returned {str(command)[:200]}: {error}") from None


def _parsed(command: Any) -> Command:
    if not isinstance(command, Mapping):
        raise InvalidInput("a command is a dict with kind and element")
    try:
        return _COMMAND.validate_python(
            {key: one.item() if isinstance(one, np.generic) else one for key, one in command.items()}
        )
    except ValidationError as error:
        first = error.errors()[0]
        raise InvalidInput(f"{first['loc'][-1] if first['loc'] else 'kind'}: {first['msg']}") from None
