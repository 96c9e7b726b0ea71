"""Measurements in the user's own units and signs. The plan stays while the values change."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators.arrays import Bools, Floats, Ints
from estimators.errors import InvalidInput, some
from estimators.network.elements import CONSUMERS, GENERATORS
from estimators.network.model import BRANCH_SIDES, Label
from estimators.network.sequence_data import PHASES

COMPLEX_TYPES = ("v_phasor", "i_phasor", "s")
ANGLE_TYPES = ("va", "ia", "phi")
MEASUREMENT_TYPES = ("v", "va", "p", "q", "i", "ia", "phi", *COMPLEX_TYPES)
VOLTAGE_TYPES = ("v", "va", "v_phasor")
ELEMENT_TYPES = ("bus", *BRANCH_SIDES, *CONSUMERS, *GENERATORS)
REQUIRED_COLUMNS = ("measurement_type", "element_type", "element", "value", "std_dev")
INSTRUMENT_COLUMNS = ("device", "vt", "ct")
SHUNTS_MARK = "include_shunts"  # in the `attrs` of a table that we made

ZeroInjection = Literal["auto"] | Iterable[Label] | None


@dataclass(frozen=True, eq=False)
class Plan:
    """Where the meters sit and how to read them: all that an estimator prepares for."""

    index: pd.Index
    measurement_type: np.ndarray
    element_type: np.ndarray
    element: np.ndarray  # indices; with phases they may be names
    side: np.ndarray  # a side's name, a bus index as text, or "" for none
    phase: np.ndarray  # "" in a balanced grid
    include_shunts: bool
    zero_injection: tuple[Label, ...] | None  # None: every passive bus without an injection measurement
    # As in the table. They decide which magnitude goes with which angle, and how meters on one element are weighed.
    stated_std_dev: Floats  # infinite for a meter that is to be left out
    stated_value: Floats
    instruments: dict[str, np.ndarray] = field(default_factory=dict)  # those columns that the table has; "" if unsaid

    @cached_property
    def is_complex(self) -> Bools:
        return np.isin(self.measurement_type, COMPLEX_TYPES)

    @cached_property
    def is_angle(self) -> Bools:
        return np.isin(self.measurement_type, ANGLE_TYPES)

    @cached_property
    def table_columns(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """As a table holds them: the places, and the instruments."""
        names = ["measurement_type", "element_type", "element", "side", *["phase"] * bool((self.phase != "").any())]
        places = {name: self.element if name == "element" else getattr(self, name).astype(object) for name in names}
        return places, {name: column.astype(object) for name, column in self.instruments.items()}

    @cached_property
    def dtype(self) -> type:
        return complex if self.is_complex.any() else float

    def same_as(self, other: "Plan") -> bool:
        columns = ("index", "measurement_type", "element_type", "element", "side", "phase")
        return self is other or (
            (self.include_shunts, self.zero_injection) == (other.include_shunts, other.zero_injection)
            and all(np.array_equal(getattr(self, column), getattr(other, column)) for column in columns)
            and np.array_equal(self.pairing_rank, other.pairing_rank)
            and all(np.array_equal(self.instrument(name), other.instrument(name)) for name in INSTRUMENT_COLUMNS)
        )

    def instrument(self, column: str) -> np.ndarray:
        return self.instruments[column] if column in self.instruments else np.full(len(self.element), "")

    @cached_property
    def pairing_rank(self) -> Ints:
        """Among the magnitudes or angles of one type on one element and phase: 0 for the most accurate. Between equals
        the value decides, since the order of the rows must not. All are 0 in a plan without angles."""
        rank = np.zeros(len(self.element), np.int64)
        if not np.isin(self.measurement_type, ANGLE_TYPES).any():
            return rank
        order = np.lexsort((self.stated_value, self.stated_std_dev))
        order = order[np.isin(self.measurement_type[order], ("v", "i", *ANGLE_TYPES))]
        place = [column[order] for column in (self.measurement_type, self.element_type, self.element, self.side)]
        rank[order] = pd.Series(order).groupby([*place, self.phase[order]]).cumcount()
        return rank

    def describe(self, position: int) -> str:
        place = f"{self.element_type[position]} {self.element[position]} {self.side[position]}".rstrip()
        place += f", phase {self.phase[position]}" if self.phase[position] else ""
        return f"{self.index[position]} ({self.measurement_type[position]} at {place})"

    def refuse(self, wrong: Bools, problem: str) -> None:
        """Raise `InvalidInput` naming the measurements where `wrong` holds, if there are any."""
        if wrong.any():
            raise InvalidInput(f"measurement {some(map(self.describe, np.flatnonzero(wrong).tolist()), 5)}: {problem}")


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """One snapshot of a metering plan. It never changes; `with_values` makes the next. NaN is a missing value."""

    plan: Plan
    values: np.ndarray
    std_dev: Floats
    std_dev_across: Floats

    @classmethod
    def from_pandapower(
        cls, net: Any, include_shunts: bool = False, *, zero_injection: ZeroInjection = "auto"
    ) -> "Measurements":
        """Read `net.measurement`. The options are those of `from_table`."""
        if not isinstance(net, dict) or "measurement" not in net:
            raise InvalidInput(f"expected a pandapower net, got {type(net).__name__}")
        return cls.from_table(net["measurement"], include_shunts, zero_injection=zero_injection)

    @classmethod
    def from_table(
        cls, table: pd.DataFrame, include_shunts: bool | None = None, *, zero_injection: ZeroInjection = "auto"
    ) -> "Measurements":
        """Read a table with the columns, units and signs of `net.measurement`.

        Three more types take complex values: `v_phasor` (pu), `i_phasor` (kA) and `s` (MVA). Their `std_dev` is that
        of the error along the value; an optional column `std_dev_across`, in the same unit, gives that across it.

        The type `phi` is the angle in degrees by which a current lags its own bus's voltage. The optional columns
        `device`, `vt` and `ct` name what each reading comes through, for diagnoses.

        For a three-phase network a column `phase` holds a, b or c, and powers are those of that phase. OpenDSS's
        elements go by name.

        `include_shunts` reads bus injections as `res_bus` gives them, with the power of shunts and wards' impedances.
        By default they do not, unless the table comes from `to_table` or a run's snapshot, and says so in its `attrs`.
        `zero_injection` names the buses known to inject nothing: "auto" for every passive bus without an injection
        measurement, a list of bus indices, or None.
        """
        if not isinstance(table, pd.DataFrame):
            raise InvalidInput(f"expected a DataFrame of measurements, got {type(table).__name__}")
        if missing := [column for column in REQUIRED_COLUMNS if column not in table]:
            raise InvalidInput(f"the measurement table has no column {some(missing)}; it has {some(table.columns)}")
        if not table.index.is_unique:
            raise InvalidInput(f"the measurement table repeats index {some(table.index[table.index.duplicated()])}")
        phase = _words(table.phase) if "phase" in table else np.full(len(table), "")
        std_dev, values = _numbers(table, "std_dev", float), _numbers(table, "value", complex)
        plan = Plan(
            index=table.index.copy(),
            measurement_type=_words(table.measurement_type),
            element_type=_words(table.element_type),
            element=_words(table.element) if (phase != "").any() and table.element.dtype == object else _indices(table),
            side=_words(table.side) if "side" in table else np.full(len(table), ""),
            phase=phase,
            include_shunts=bool(table.attrs.get(SHUNTS_MARK) if include_shunts is None else include_shunts),
            zero_injection=_zero_injection_buses(zero_injection),
            stated_std_dev=std_dev,
            stated_value=values.real.copy(),
            instruments={name: _names(table[name]) for name in INSTRUMENT_COLUMNS if name in table},
        )
        plan.refuse(~np.isin(plan.measurement_type, MEASUREMENT_TYPES), f"the types are {some(MEASUREMENT_TYPES)}")
        plan.refuse(~np.isin(plan.element_type, ELEMENT_TYPES), f"the element types are {some(ELEMENT_TYPES, 30)}")
        plan.refuse(~np.isin(phase, ["", *PHASES]), "the phases are a, b and c")
        voltage = np.isin(plan.measurement_type, VOLTAGE_TYPES)
        plan.refuse(voltage & (plan.element_type != "bus"), "a voltage is measured at a bus")

        across = _numbers(table, "std_dev_across", float) if "std_dev_across" in table else std_dev
        blank = cls(plan, np.zeros(0), std_dev, std_dev)
        return blank.with_values(values, std_dev, np.where(np.isnan(across), std_dev, across))

    def with_values(
        self, values: ArrayLike, std_dev: ArrayLike | None = None, std_dev_across: ArrayLike | None = None
    ) -> "Measurements":
        """The same meters with new values: an array in the table's order, or a Series with the table's index.

        A new `std_dev` also holds across a phasor, unless `std_dev_across` comes with it.
        """
        plan = self.plan
        new = self._column(values, "values", None)
        if new.dtype.kind == "c" and (stray := ~plan.is_complex & (new.imag != 0) & ~np.isnan(new)).any():
            plan.refuse(stray, f"only {some(COMPLEX_TYPES)} take complex values")
        new = (new if plan.dtype is complex else new.real).astype(plan.dtype, copy=False)
        along = self.std_dev if std_dev is None else self._column(std_dev, "std_dev", float)
        across = self.std_dev_across if std_dev is None else along
        if std_dev_across is not None:
            across = self._column(std_dev_across, "std_dev_across", float)

        usable = np.isfinite(new) & (np.minimum(along, across) > 0) & (along + across < np.inf)
        if not usable.all():
            plan.refuse(np.isinf(new), "the value is infinite; use NaN for a missing one")
            plan.refuse(~(np.minimum(along, across) > 0) & ~np.isnan(new), "std_dev must be a positive number")
            new[np.isinf(along) | np.isinf(across)] = np.nan  # a value without weight says no more than a missing one
        return unchecked_snapshot(plan, new, along, across)

    def to_table(self) -> pd.DataFrame:
        """The table that `from_table` would read."""
        return table_with(self, {})

    def with_other_shunt_reading(self) -> "Measurements":
        return replace(self, plan=replace(self.plan, include_shunts=not self.plan.include_shunts))

    def _column(self, given: ArrayLike, name: str, dtype: type | None) -> np.ndarray:
        if isinstance(given, pd.Series) and not given.index.equals(self.plan.index):
            if not given.index.is_unique or len(given.index.symmetric_difference(self.plan.index)):
                raise InvalidInput(f"{name} is a Series whose index is not that of the measurements")
            given = given.reindex(self.plan.index)
        try:
            column = np.array(
                np.ma.filled(given * 1.0, np.nan) if isinstance(given, np.ma.MaskedArray) else given,
                dtype,
            )
            if column.dtype.kind not in "fc":
                column = column.astype(self.plan.dtype)
        except (TypeError, ValueError) as error:
            raise InvalidInput(f"{name} must be numbers: {error}") from None
        if column.shape != self.plan.element.shape:
            raise InvalidInput(f"{name} has shape {column.shape}, but there are {len(self)} measurements")
        return column

    def __len__(self) -> int:
        return len(self.plan.element)

    def __repr__(self) -> str:
        types, counts = np.unique(self.plan.measurement_type, return_counts=True)
        return f"Measurements({some(f'{count} {name}' for name, count in zip(types, counts, strict=True))})"


def table_with(measurements: Measurements, more: dict[str, np.ndarray]) -> pd.DataFrame:
    """The table of `to_table` with more columns, which it takes over."""
    plan = measurements.plan
    places, instruments = plan.table_columns
    columns = places | {"value": measurements.values, "std_dev": measurements.std_dev}
    if plan.dtype is complex:
        columns["std_dev_across"] = measurements.std_dev_across
    copies = {name: column.copy() for name, column in (columns | instruments).items()}
    table = pd.DataFrame(copies | more, index=plan.index.view(), copy=False)  # a view has its own name
    table.attrs[SHUNTS_MARK] = plan.include_shunts
    return table


def unchecked_snapshot(plan: Plan, values: np.ndarray, along: Floats, across: Floats) -> Measurements:
    """For values and sigmas that are known to be valid. It takes the arrays over, and makes them read-only."""
    values = values if plan.dtype is complex else np.ascontiguousarray(values.real)
    for column in (values, along, across):
        column.setflags(write=False)
    return Measurements(plan, values, along, across)


def _words(column: pd.Series) -> np.ndarray:
    return _names(column, str.lower)


def _names(column: pd.Series, case: Callable[[str], str] = str) -> np.ndarray:
    """Text, "" where empty. A bus index that pandas turned into 3.0 is "3" again."""
    codes, distinct = pd.factorize(column)
    return np.array([*(case(str(word).strip()).removesuffix(".0") for word in distinct), ""])[codes]


def _indices(table: pd.DataFrame) -> Ints:
    element = _numbers(table, "element", float)
    if len(odd := table.element[~np.isfinite(element) | (element != np.round(element))]):
        raise InvalidInput(f"measurement {odd.index[0]}: element must be an index, not {odd.iloc[0]}")
    return element.astype(np.int64)


def _numbers(table: pd.DataFrame, name: str, dtype: type) -> np.ndarray:
    column = table[name]
    try:
        return column.to_numpy(dtype, copy=True)
    except (TypeError, ValueError):
        numbers: np.ndarray = np.full(len(column), np.nan, dtype)
    for position, (label, cell) in enumerate(column.items()):
        try:
            numbers[position] = np.nan if pd.isna(cell) else dtype(cell)
        except (TypeError, ValueError):
            raise InvalidInput(f"measurement {label}: {name} must be a number, not {cell!r}") from None
    return numbers


def _zero_injection_buses(choice: ZeroInjection) -> tuple[Label, ...] | None:
    if isinstance(choice, str) and choice == "auto":
        return None
    if choice is None or choice is False:
        return ()
    if isinstance(choice, Iterable) and not isinstance(choice, str):
        buses = list(choice)
        if all(isinstance(bus, int | np.integer | str) for bus in buses):
            return tuple(sorted((bus if isinstance(bus, str) else int(bus) for bus in buses), key=str))
    raise InvalidInput(f'zero_injection must be "auto", None or a list of bus indices, not {choice!r}')
