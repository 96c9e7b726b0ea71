"""Calls an external estimator, so that nothing it raises or returns, and no time that it takes, ends the run."""

import copy
import ctypes
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from devices.grid import Complexes
from estimators import Estimate, InvalidInput, Measurements, Network, NotConverged, Unobservable
from estimators.errors import some
from estimators.results.estimate import workings_of
from harness.centre.external.protocol import Answer, Snapshot
from harness.centre.output import NoEstimate, Output, floating_islands
from harness.spec.tracebacks import describe_exception

_MOST_TIMEOUTS = 3  # in a row; after them each further estimate would only cost its timeout
_MOST_PU = 10.0


class Runner:
    def __init__(self, estimate: Callable[[Snapshot], Any], timeout_s: float | None) -> None:
        self._estimate, self._timeout_s = estimate, timeout_s
        self._shown: tuple[Network, Any, Network] | None = None
        self._straggler: threading.Thread | None = None
        self._timeouts = 0

    def estimate(self, network: Network, measurements: Measurements, time_s: float) -> Output | NoEstimate:
        if self._shown is None or self._shown[0] is not network:  # copies, so that it can harm no other estimator
            self._shown = network, copy.deepcopy(network.source), copy.deepcopy(network)
        present = ~np.isnan(measurements.values)
        snapshot = Snapshot(time_s, *self._shown[1:], measurements.to_table()[present], measurements)
        try:
            return output_of(self._call(snapshot), network, measurements)
        except NoEstimate as failure:
            return failure

    def _call(self, snapshot: Snapshot) -> Any:
        returned: list[Any] = []
        raised: list[BaseException] = []

        def work() -> None:
            try:
                returned.append(self._estimate(snapshot))
            except (Exception, SystemExit) as error:
                raised.append(error)

        if self._timeout_s is None:
            work()
        else:
            self._within_time(work, self._timeout_s)
        if returned:
            return returned[0]
        if raised and isinstance(raised[0], NoEstimate):
            raise raised[0]
        if raised and isinstance(raised[0], Unobservable | NotConverged):
            raise NoEstimate.of(raised[0])
        raise NoEstimate("raised", f"it raised {describe_exception(raised[0])}" if raised else "it was aborted")

    def _within_time(self, work: Callable[[], None], timeout_s: float) -> None:
        if self._timeouts >= _MOST_TIMEOUTS:
            raise NoEstimate("timed_out", f"it is no longer called, after {_MOST_TIMEOUTS} timeouts in a row")
        self._timeouts += 1
        if self._straggler is not None:  # it may keep state, so it is never called twice at once
            self._straggler.join(timeout_s)
            if self._straggler.is_alive():
                raise NoEstimate("timed_out", "it was still busy with an earlier snapshot")
        self._straggler = thread = threading.Thread(target=work, daemon=True)
        thread.start()
        thread.join(timeout_s)
        if thread.is_alive():  # this stops Python code at once, and compiled code when it returns
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
            raise NoEstimate("timed_out", f"it took longer than its timeout_s of {timeout_s:g} s")
        self._timeouts = 0


def output_of(returned: Any, network: Network, measurements: Measurements) -> Output:
    """Raises `NoEstimate` if it is nonsense."""
    floating = None
    if isinstance(returned, Estimate):
        floating = floating_islands(workings_of(returned))  # each of several islands has an angle of its own
        table = returned.measurements
        returned = Answer(returned.voltage, table.index[table.status == "bad"], returned.consistent)
    answer, plan = returned if isinstance(returned, Answer) else Answer(returned), measurements.plan
    present = ~np.isnan(measurements.values)
    try:
        voltage, bad = _voltages(answer.voltage, network.bus_index), list(answer.bad)
        positions = plan.index.get_indexer(bad)
        if unknown := [name for name, at in zip(bad, positions, strict=True) if at < 0 or not present[at]]:
            raise InvalidInput(f"bad measurements that are not in the snapshot: {some(unknown, 3)}")
        consistent = bool(answer.consistent)
    except InvalidInput as error:
        raise NoEstimate("nonsense", f"it returned {error}") from None
    except Exception as error:
        raise NoEstimate("nonsense", f"what it returned cannot be read: {error}"[:300]) from None
    synchronised = bool(plan.is_complex[present].any())  # with phasors, its angles must count from their clock
    output = Output.of_voltages(network, voltage, synchronised, int(present.sum()), np.unique(positions), consistent)
    if floating and len(floating.reference) > 1 and not synchronised:
        output.floating = floating
    return output


def _voltages(given: Any, buses: pd.Index) -> Complexes:
    if isinstance(given, pd.DataFrame):
        if not {"vm_pu", "va_degree"} <= set(given):
            raise InvalidInput(f"a table without vm_pu and va_degree; it has {some(given.columns)}")
        given = given.vm_pu * np.exp(1j * np.radians(given.va_degree.astype(float)))
    if isinstance(given, pd.Series):
        if given.index.nlevels == 2:  # by bus and phase
            given = given.set_axis([f"{bus}/{phase}" for bus, phase in given.index])
        if len(unknown := given.index.difference(buses)):
            raise InvalidInput(f"voltages of buses that the grid does not have: {some(unknown, 3)}")
        given = given.reindex(buses)
    if np.ndim(given) == 0:
        raise InvalidInput(f"{repr(given)[:60]}, not a voltage for each bus")
    if np.shape(given) != buses.shape:
        raise InvalidInput(f"voltages of shape {np.shape(given)} for {len(buses)} buses")
    if np.asarray(given).dtype.kind not in "cO":
        raise InvalidInput("values that are not complex; a voltage is vm_pu * exp(1j * radians(va_degree))")
    voltage = np.array(given, complex)
    if np.isnan(voltage).all():
        raise InvalidInput("NaN for every bus; to give up, raise estimators.NotConverged")
    if (extreme := abs(voltage) > _MOST_PU).any():
        raise InvalidInput(f"{abs(voltage[extreme][0]):.4g} for bus {buses[extreme][0]}; voltages are in pu")
    return voltage
