"""The lines that an estimator in another language reads and writes. docs/any-language.md is their manual."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from estimators import NotConverged
from estimators.measurement_model import equations_of
from estimators.model import rows as code
from harness.centre.external.protocol import Answer, Snapshot

GREETING, END = "gridrig 1\n", "end"
# All that the rig's devices read. The numbers are the protocol's, and stay when the library's change.
_QUANTITIES = {code.VOLTAGE: 1, code.CURRENT: 2, code.POWER: 3, code.VOLTAGE_MAGNITUDE: 4, code.CURRENT_MAGNITUDE: 5}
_ANSWER_KEYS = ("vm_pu", "va_rad", "bad", "consistent", "gave_up")


class Garbage(ValueError):
    """What came is no answer."""


def model_message(snapshot: Snapshot) -> str:
    network, meters = snapshot.network, equations_of(snapshot.model).meters
    ybus, current = snapshot.model.ybus[network.node_bus][:, network.node_bus].tocoo(), meters.current.tocoo()
    arrays: dict[str, Iterable[Any]] = {
        "nodes": [network.nodes],
        "base_mva": [network.base_mva],
        "bus": map(_word, network.bus_index),
        "bus_node": network.bus_node + 1,
        "row_name": (_word("-" if name is None else name) for name in meters.names),
        "row_node": meters.node + 1,
    }
    for name, matrix in (("current", current), ("ybus", ybus)):
        arrays |= {f"{name}_i": matrix.row + 1, f"{name}_j": matrix.col + 1}
        arrays |= {f"{name}_g": matrix.data.real, f"{name}_b": matrix.data.imag}
    return _message("model", arrays)


def snapshot_message(snapshot: Snapshot, number: int) -> str:
    model, equations = snapshot.model, equations_of(snapshot.model)
    start = model.flat_start[snapshot.network.node_bus]
    arrays: dict[str, Iterable[Any]] = {
        "time_s": [snapshot.time_s],
        "row": equations.rows + 1,
        "quantity": [_QUANTITIES[one] for one in equations.quantity.tolist()],
        "angle_rad": 0.0 - np.angle(equations.direction),
        "z": model.z,
        "std_dev": model.std_dev,
        "reference": equations.references + 1,
        "start_vm_pu": abs(start),
        "start_va_rad": np.angle(start),
    }
    return _message(f"snapshot {number}", arrays)


def require_line(line: str, earlier: list[str], number: int) -> None:
    """Each is checked as it comes, so that stray output is not mistaken for an answer that takes long."""
    keyword = line.split(maxsplit=1)[0]
    if not earlier and line.split() != ["answer", str(number)]:
        raise Garbage(f"{line[:80]!r} in place of 'answer {number}'. Any other output belongs on standard error")
    if (
        earlier
        and line != END
        and (keyword not in _ANSWER_KEYS or any(one.split(maxsplit=1)[0] == keyword for one in earlier))
    ):
        raise Garbage(f"{line[:80]!r}; an answer has {', '.join(_ANSWER_KEYS)}, each at most once, and then end")


def parse_answer(lines: list[str], snapshot: Snapshot) -> Answer:
    """Raises `NotConverged` if it gave up."""
    words = {keyword: rest for keyword, *rest in map(str.split, lines)}
    if "gave_up" in words:
        raise NotConverged(" ".join(words["gave_up"])[:300] or "it gave up")
    network, equations = snapshot.network, equations_of(snapshot.model)
    magnitude, angle = (_numbers(words, keyword, network.nodes) for keyword in ("vm_pu", "va_rad"))
    if np.isinf([magnitude, angle]).any():
        raise Garbage("an infinite voltage; write NaN for a node without an estimate")
    bad, consistent = _numbers(words, "bad"), _numbers(words, "consistent").tolist()
    if len(unknown := np.setdiff1d(bad, equations.rows + 1)):
        raise Garbage(f"{unknown[0]:g} under bad, which is not among the snapshot's rows")
    if consistent not in ([], [0], [1]):
        raise Garbage("something other than 0 or 1 under consistent")
    names = dict.fromkeys(equations.meters.names[bad.astype(np.int64) - 1])
    doubts_assumption = None in names  # there is no measurement to flag, and it is an alarm all the same
    voltage = network.at_buses(magnitude * np.exp(1j * angle))
    return Answer(voltage, [name for name in names if name is not None], consistent != [0] and not doubts_assumption)


def _numbers(words: dict[str, list[str]], keyword: str, count: int | None = None) -> np.ndarray:
    try:
        numbers = np.array(words.get(keyword, []), float)
    except ValueError as error:
        raise Garbage(f"a word under {keyword} that is no number ({str(error)[:100]})") from None
    if count not in (None, len(numbers)):
        raise Garbage(f"{len(numbers)} values under {keyword}, for {count} nodes")
    return numbers


def _message(head: str, arrays: dict[str, Iterable[Any]]) -> str:
    plain = {name: array.tolist() if isinstance(array, np.ndarray) else array for name, array in arrays.items()}
    return "\n".join([head, *(" ".join([name, *map(str, array)]) for name, array in plain.items()), END, ""])


def _word(name: object) -> str:
    return "_".join(str(name).split())
