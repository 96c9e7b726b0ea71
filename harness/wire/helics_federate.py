"""The rig's end of a HELICS federation. HELICS is an extra, and is imported only here."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import helics
import numpy as np

from devices.timebase import SECOND, nanoseconds
from harness.wire.federation import FederationFailed, Membership

_JOIN_TIMEOUT_S = 20


class HelicsFederate:
    """Implements `federation.Federate`. Only real vectors are used, as HELICS 3.6 garbles complex ones in Python."""

    def __init__(self, name: str, membership: Membership, publications: Iterable[str], inputs: Iterable[str]) -> None:
        def join() -> None:
            info, (host, port) = helics.helicsCreateFederateInfo(), membership.broker
            places = f"--broker_address=tcp://{host} --broker_port={port} --local_interface=tcp://{membership.host}"
            helics.helicsFederateInfoSetCoreTypeFromString(info, membership.core)
            helics.helicsFederateInfoSetCoreInitString(info, f"--federates=1 {places} --timeout={_JOIN_TIMEOUT_S}s")
            self._federate = helics.helicsCreateValueFederate(name, info)
            for key in publications:
                kind = "string" if key.endswith("/layout") else "double_vector"
                self._publications[key] = helics.helicsFederateRegisterGlobalTypePublication(self._federate, key, kind)
            for key in inputs:
                self._inputs[key] = helics.helicsFederateRegisterInput(
                    self._federate, f"input {len(self._inputs)}", helics.HELICS_DATA_TYPE_ANY
                )
                helics.helicsInputSetOption(self._inputs[key], helics.HELICS_HANDLE_OPTION_CONNECTION_REQUIRED, 1)
                helics.helicsInputAddTarget(self._inputs[key], key)

        self._publications: dict[str, Any] = {}
        self._inputs: dict[str, Any] = {}
        _awaited(join)

    def start(self, texts: dict[str, str]) -> None:
        def enter() -> None:
            helics.helicsFederateEnterInitializingMode(self._federate)
            for key, text in texts.items():
                helics.helicsPublicationPublishString(self._publications[key], text)
            helics.helicsFederateEnterExecutingMode(self._federate)

        _awaited(enter)

    def publish(self, key: str, values: np.ndarray) -> None:
        try:
            helics.helicsPublicationPublishVector(self._publications[key], values.astype(float).tolist())
        except helics.HelicsException as error:
            raise FederationFailed(f"HELICS says: {error}") from None

    def request(self, time_ns: int) -> int:
        granted_s = _awaited(lambda: helics.helicsFederateRequestTime(self._federate, time_ns / SECOND))
        if granted_s >= helics.HELICS_TIME_MAXTIME:
            raise FederationFailed("the federation was halted")
        return nanoseconds(granted_s)

    def updates(self) -> Iterator[tuple[str, list[float]]]:
        for key, handle in self._inputs.items():
            if helics.helicsInputIsUpdated(handle):
                yield key, helics.helicsInputGetVector(handle)

    def leave(self, failure: str) -> None:
        with suppress(helics.HelicsException):
            if failure:  # or the others would go on with the last values, as if all were well
                helics.helicsFederateGlobalError(self._federate, 1, failure)
            helics.helicsFederateDisconnect(self._federate)


def _awaited(call: Callable[[], Any]) -> Any:
    """In another thread, since Ctrl-C does not end a wait inside HELICS."""

    def work() -> None:
        try:
            done.set_result(call())
        except helics.HelicsException as error:
            done.set_exception(FederationFailed(f"HELICS says: {error}"))
        except Exception as error:
            done.set_exception(error)

    done = Future[Any]()
    threading.Thread(target=work, daemon=True).start()
    return done.result()
