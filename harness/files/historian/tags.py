"""The tag table: what each tag of a recording measures, and how its numbers become gridrig's units."""

import re
import warnings
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from estimators import InvalidInput, Network
from estimators.arrays import Bools, Complexes, Floats
from estimators.errors import some
from estimators.measurements.table import COMPLEX_TYPES, INSTRUMENT_COLUMNS, VOLTAGE_TYPES
from estimators.text import FileWarning, other_readings
from harness.files.elements import ElementFinder
from harness.files.historian.units import UNITS, unit_key
from harness.files.measurement_tables import ALIASES, measurements_in
from harness.files.tables import Table, key, read_table
from harness.spec.problems import NoSuchElement

_ALIASES = ALIASES | {
    **dict.fromkeys(("name", "tag", "tag_name", "point", "point_name"), "name"),
    **dict.fromkeys(("scale", "scale_factor", "scaling", "factor", "multiplier"), "scale"),
    **dict.fromkeys(("sign", "polarity"), "sign"),
    **dict.fromkeys(("unit", "units", "eng_unit", "eng_units", "engineering_units", "uom"), "unit"),
    **{name: name for name in ("closed_value", "open_value", "angle_degree", "include_shunts", "deadband")},
    **{name: name for name in ("vt_class", "ct_class")},
}
_READ = {*_ALIASES.values(), *INSTRUMENT_COLUMNS, "element_type", "side", "offset", "station", "channel", "index"}
_SIGNS = {"minus": "-1", "normal": "1", "positive": "1"} | dict.fromkeys(("reversed", "inverted", "negative"), "-1")
_STATUS_TYPES = dict.fromkeys(("breaker", "status", "switch", "closed", "in_service"), "breaker") | dict.fromkeys(
    ("tap", "tap_pos", "tap_position", "step"), "tap"
)
_USUAL_CLASS = 0.5
_NAMED_CLASSES = {"": str(_USUAL_CLASS), "ideal": "0", "3p": "3", "6p": "6", "5p": "1", "10p": "3"}
_SERVER = re.compile(r"^(\\\\[^\\]+\\|\[[^\]]*\])")  # PI's \\server\ and Ignition's [provider]
_LEAST_VOLTAGE_SIGMA_PU = 1e-4  # the best class of transformer, 0.1, has six times that


@dataclass(frozen=True, eq=False)
class Tags:
    """The measurements come first, and the breakers and taps after them. The arrays have an entry for each."""

    path: Path
    measurements: (
        pd.DataFrame
    )  # a measurement table with `name`, `vt_class` and `ct_class`, and the sigmas in gridrig's units
    states: pd.DataFrame  # name, kind (breaker or tap), table, element, phase, line, closed_value and open_value
    gain: Complexes  # a value in gridrig's unit is gain * recorded + shift
    shift: Floats
    to_unit: Floats  # the part of the gain that only changes the unit
    units: list[str]  # by measurement, as the table writes them; empty for gridrig's own
    channels: pd.DataFrame  # by measurement: the station and channel that it has in a C37.118 recording
    include_shunts: bool | None  # if the table says
    ignored: list[str]  # the columns that were not read

    def __len__(self) -> int:
        return len(self.gain)

    @cached_property
    def names(self) -> list[str]:
        return [*self.measurements.name, *self.states.name]

    @cached_property
    def is_status(self) -> Bools:
        return np.arange(len(self)) >= len(self.measurements)

    def of_type(self, *types: str) -> Bools:
        return np.concatenate([self.measurements.measurement_type.isin(types), self.states.kind.isin(types)])

    def own_units(self) -> dict[str, tuple[str, float]]:
        """By measurement: its unit as the table writes it, and the factor from gridrig's to that. The factor is
        negative for a tag that counts the other way."""
        count = len(self.measurements)
        is_reversed = (self.gain.real < 0) & (self.gain.imag == 0)
        factors = (np.where(is_reversed, -1, 1) / self.to_unit)[:count].tolist()
        return dict(zip(self.measurements.name, zip(self.units, factors, strict=True), strict=True))

    def find(self, written: str) -> int:
        """The tag's number, or -1. Case and a server's prefix do not count where that leaves one tag."""
        exact, loose = self._numbers
        if written in exact:
            return exact[written]
        for reading in (written, _SERVER.sub("", written), *other_readings(written)):
            if len(found := loose.get(reading.casefold(), ())) == 1:
                return next(iter(found))
        return -1

    @cached_property
    def _numbers(self) -> tuple[dict[str, int], dict[str, set[int]]]:
        loose = defaultdict(set)
        for number, name in enumerate(self.names):
            for reading in (name, *other_readings(name)):
                loose[reading.casefold()].add(number)
        return {name: number for number, name in enumerate(self.names)}, dict(loose)


def names_phases(path: Path, encoding: str | None) -> bool:
    """Tags that do ask for a three-phase model."""
    table = _table(path, encoding)
    return "phase" in table and bool(table.words("phase").any())


def _table(path: Path, encoding: str | None) -> Table:
    return read_table(path, ["name", "measurement_type", "element_type", "std_dev"], _ALIASES, encoding)


def read_tags(path: Path, network: Network, encoding: str | None = None) -> Tags:
    table = _table(path, encoding)
    names = table.words("name")
    for wrong, problem in ((names == "", "it is empty"), (names.duplicated(), "an earlier row has this tag too")):
        if wrong.any():
            table.fail(wrong.idxmax(), "name", problem)
    kinds = table.words("measurement_type").map(key).map(_STATUS_TYPES)
    meters = replace(table, frame=table.frame[kinds.isna()].drop(columns=["value", "index"], errors="ignore"))
    points = replace(table, frame=table.frame[kinds.notna()])
    measurements = measurements_in(meters, network.source).drop(columns="value")
    if ("phase" in measurements) != bool(network.phases):
        raise InvalidInput(f"{path}: a column phase goes with a three-phase grid, and only with that; see three_phase")

    to_unit = _unit_factors(meters, measurements, network)
    deadband = _column(meters, "deadband", 0.0)
    for column in measurements.columns.intersection(["std_dev", "std_dev_across"]):
        stated = measurements[column].fillna(measurements.std_dev)
        measurements[column] = to_unit * np.sqrt(stated**2 + deadband**2 / 3)
    in_volts = measurements.measurement_type.isin(["v", "v_phasor"]) & (to_unit != 1)
    if len(odd := measurements.name[in_volts & (measurements.std_dev < _LEAST_VOLTAGE_SIGMA_PU)]):
        doubt = f"the std_dev of {some(odd, 3)} is below {_LEAST_VOLTAGE_SIGMA_PU:g} pu. It counts in the tag's unit"
        warnings.warn(f"{path}: {doubt}", FileWarning, stacklevel=2)

    for column in ("vt_class", "ct_class"):
        measurements[column] = _classes(meters, column)

    turn = _column(meters, "angle_degree", 0.0)
    is_complex, is_angle = (
        measurements.measurement_type.isin(types).to_numpy() for types in (COMPLEX_TYPES, ["va", "ia"])
    )
    gain = _factors(meters) * to_unit * np.exp(1j * np.radians(turn * is_complex))
    shift = _column(meters, "offset", 0.0) * to_unit + turn * is_angle
    channels = {name: meters.words(name).to_numpy() if name in meters else "" for name in ("station", "channel")}
    return Tags(
        path,
        measurements,
        _states(points, kinds.dropna(), network),
        np.concatenate([gain, _factors(points)]),
        np.concatenate([shift, _column(points, "offset", 0.0)]),
        np.concatenate([to_unit, np.ones(len(points.frame))]),
        list(meters.words("unit")) if "unit" in meters else [""] * len(measurements),
        pd.DataFrame(channels, measurements.index),
        _include_shunts(meters),
        [name for name in table.frame if name not in _READ],
    )


def _column(table: Table, name: str, default: float) -> Floats:
    if name not in table:
        return np.full(len(table.frame), default)
    if (infinite := np.isinf(numbers := table.numbers(name))).any():
        table.fail(infinite.idxmax(), name, "it must be finite")
    return numbers.fillna(default).to_numpy(float)


def _classes(table: Table, column: str) -> Floats:
    """The limit of each transformer's ratio error, in percent."""
    if column not in table:
        return np.full(len(table.frame), _USUAL_CLASS)
    written = table.words(column).str.lower().str.replace(",", ".").replace(_NAMED_CLASSES).str.removesuffix("s")
    classes = pd.to_numeric(written, errors="coerce")
    if (wrong := ~classes.between(0, 10)).any():
        table.fail(wrong.idxmax(), column, f"{written[wrong.idxmax()][:20]!r} is no accuracy class such as 0.2 or 0.5")
    return classes.to_numpy(float)


def _factors(table: Table) -> Floats:
    scale = _column(table, "scale", 1.0)
    if (scale == 0).any():
        table.fail(table.frame.index[np.argmax(scale == 0)], "scale", "it must not be 0")
    if "sign" not in table:
        return scale
    written = table.words("sign")
    if (dashes := written == "minus").any() and not (written == "+").any():
        table.fail(dashes.idxmax(), "sign", "a dash could be a minus or an empty cell; write -1, or nothing")
    written = written.str.lower().replace(_SIGNS).str.replace(r"^\+|[.,]0+$", "", regex=True)
    if (wrong := ~written.isin(["", "1", "-1"])).any():
        table.fail(wrong.idxmax(), "sign", f"{written[wrong.idxmax()][:20]!r} is neither 1 nor -1")
    return scale * np.where(written == "-1", -1, 1)


def _unit_factors(table: Table, measurements: pd.DataFrame, network: Network) -> Floats:
    factors = np.ones(len(measurements))
    if "unit" not in table:
        return factors
    nominal_kv = dict(zip(network.whole_bus, network.bus_kv, strict=True))
    rows = zip(table.words("unit").items(), measurements.measurement_type, measurements.element, strict=True)
    for position, ((line, written), kind, element) in enumerate(rows):
        if kind in VOLTAGE_TYPES and kind != "va":
            to_ground = np.sqrt(3) / nominal_kv[element]
            usual = to_ground if network.phases else 1 / nominal_kv[element]
            units = {"pu": 1.0, "%": 0.01, "kv": usual, "v": usual / 1e3, "kvln": to_ground, "vln": to_ground / 1e3}
        else:
            units = UNITS[kind]
        if (unit := unit_key(written)) and unit not in units:
            table.fail(line, "unit", f"{written[:20]!r} is no unit of {kind}; there are {some(units)}")
        factors[position] = units.get(unit, 1.0)
    return factors


def _states(table: Table, kinds: pd.Series, network: Network) -> pd.DataFrame:
    finder, blank = ElementFinder(network.source), pd.Series("", table.frame.index, object)
    written, named = (table.words(name) if name in table else blank for name in ("element", "element_name"))
    tables, elements = table.words("element_type").map(key), []
    for line in table.frame.index:
        try:
            elements.append(finder.index(tables[line], written[line] or named[line], by_name=not written[line]))
        except NoSuchElement as error:
            table.fail(line, "element", str(error))
    columns = {"name": table.words("name"), "kind": kinds, "table": tables, "element": elements}
    columns["phase"] = table.phases("phase") if "phase" in table and len(blank) else blank
    columns |= {name: _column(table, name, np.nan) for name in ("closed_value", "open_value")}
    states = pd.DataFrame(columns, table.frame.index)
    if (
        wrong := (states.closed_value.isna() != states.open_value.isna()) | (states.closed_value == states.open_value)
    ).any():
        table.fail(wrong.idxmax(), "closed_value", "give both closed_value and open_value, and let them differ")
    return states.reset_index(names="line")


def _include_shunts(table: Table) -> bool | None:
    if (
        "include_shunts" not in table
        or (said := (words := table.words("include_shunts").str.lower())[words != ""]).empty
    ):
        return None
    answers = said.map({"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False})
    if (wrong := answers.isna() | (answers != answers.iloc[0])).any():
        table.fail(wrong.idxmax(), "include_shunts", "it must be true or false, and the same in every row")
    return bool(answers.iloc[0])
