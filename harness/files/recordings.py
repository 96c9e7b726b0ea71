"""A phasor recording: a time column, and two columns for each phasor."""

import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from devices.grid import Complexes, Floats
from estimators import InvalidInput, analyse_signal
from estimators.errors import some
from estimators.text import FileWarning
from harness.files import angle_units, cells, status_columns
from harness.files.frame_rows import oldest_first, without_units
from harness.files.frame_times import frame_seconds, time_columns
from harness.files.phase_sets import joined_phases
from harness.files.phasor_columns import Parts, find_phasors, part_of
from harness.files.shared_stamps import require_own_times, split_by_device, with_fractions
from harness.files.tables import Table, key, read_table
from harness.files.times import require_order
from harness.spec import limits

_TAGS = ("tag", "tag_name", "tagname", "point", "point_tag", "point_name", "signal", "signal_name", "name", "id")
_SAME_RATE = 0.02  # rounded stamps move a period by less, and the standard rates differ by more
_MAY_BE_STATUS = "{} may be a status, but marks no frame; apply it with --status"
_FREQUENCY = re.compile(r"(?:d?freq|frequency|rocof|df/?dt)(?:_hz(?:/s)?)?")  # each device can have a column so called


@dataclass(frozen=True)
class Columns:
    """What the headers do not tell. A name is a header, in any case and punctuation."""

    time: tuple[str, ...] = ()  # and that of the fraction of a second
    phasors: tuple[tuple[str, str, str], ...] = ()  # a name, and the columns of its magnitude and angle
    status: str | None = None
    angle_unit: str | None = None  # "deg" or "rad"
    time_base: int | None = None  # the fraction's counts in a second


@dataclass(frozen=True, eq=False)
class PhasorRecording:
    rate_hz: float
    signals: dict[str, Complexes]  # evenly spaced, with NaN in gaps; three phases as their positive sequence


@dataclass(frozen=True, eq=False)
class _Course:
    """One device's part of a recording."""

    start_s: float
    period_s: float
    frames: int
    signals: dict[str, Complexes]


def read_recording(path: Path, encoding: str | None = None, columns: Columns | None = None) -> PhasorRecording:
    columns = columns or Columns()
    table, units = without_units(_read_table(path, encoding, columns))
    times = _time_columns(list(table.frame.columns), columns)
    seconds = frame_seconds(table, times, columns.time_base, units)
    if tags := _tag_column(list(table.frame.columns)):
        table, seconds = _by_tag(table, tags, seconds, columns)
    if not columns.status:
        table = replace(table, frame=table.frame.set_axis(status_columns.without_vendors(list(table.frame)), axis=1))
    notes: list[str] = []
    phasors = _phasor_columns(table, times, columns, notes)
    measured = {header for parts in phasors.values() for header in parts.values()}
    device_column, devices = split_by_device(table, seconds, {*times, *measured})
    columns = replace(columns, status=None) if tags else columns
    courses = {}
    for device, rows in devices.items():
        found: list[str] = []
        courses[device] = _course(rows, times[0], seconds[rows.frame.index], phasors, units, columns, found)
        notes += [f"{device}: {note}" if device else note for note in found]
    period, signals = _side_by_side(path, courses, "{name}_{device}" if device_column == "phase" else "{device}_{name}")
    signals = joined_phases(signals, notes) if device_column == "phase" else signals
    if notes:
        warnings.warn(f"{path}: {'; '.join(notes)}", FileWarning, stacklevel=2)
    return PhasorRecording(1 / period, signals)


def _course(
    table: Table,
    time: str,
    seconds: pd.Series,
    phasors: dict[str, Parts],
    units: dict[str, str],
    columns: Columns,
    notes: list[str],
) -> _Course:
    path, measured = table.path, {header for parts in phasors.values() for header in parts.values()}
    compared = [one for one in table.frame if one in measured or status_columns.is_status(one)]
    table, seconds = oldest_first(*with_fractions(table, time, seconds, notes), compared, notes)
    if len(table.frame) < 2:
        raise InvalidInput(f"{path}: a recording needs more than {len(table.frame)} row(s)")
    require_own_times(table, time, seconds)
    require_order(table, time, seconds)
    invalid = _invalid_frames(table, phasors, columns.status, notes)
    slot, period = _slots(table, seconds)
    if (slot[-1] + 1) * len(phasors) > limits.TABLE_CELLS:
        raise InvalidInput(f"{path}: with its gaps it has more than the limit of {limits.TABLE_CELLS:,} cells")
    values = {name: _values(table, parts, invalid[name]) for name, parts in phasors.items()}
    polar = {phasors[name]["angle"]: parts for name, parts in values.items() if "angle" in parts}
    radians = _radians_per_unit(path, polar, units, columns.angle_unit, notes)
    signals, zeros = {}, {}
    for name, parts in values.items():
        signals[name] = series = np.full(slot[-1] + 1, np.nan, complex)
        if "angle" in parts:
            series[slot] = parts["magnitude"] * np.exp(1j * radians[phasors[name]["angle"]] * parts["angle"])
        else:
            series[slot] = parts["real"] + 1j * parts["imaginary"]
        if (filler := series == 0).any() and np.nansum(abs(series)):  # no noise gives exactly zero
            series[filler], zeros[name] = np.nan, filler.sum()
    if zeros:
        notes.append(f"frames of exactly zero are gaps: {some(f'{count} of {name}' for name, count in zeros.items())}")
    return _Course(float(seconds.iloc[0]), period, int(slot[-1]) + 1, joined_phases(signals, notes))


def _side_by_side(path: Path, courses: dict[str, _Course], naming: str) -> tuple[float, dict[str, Complexes]]:
    """The period, and all devices' signals from the first frame of any to the last."""
    longest = max(courses, key=lambda device: courses[device].frames)
    period, start_s = courses[longest].period_s, min(course.start_s for course in courses.values())
    first = {device: round((course.start_s - start_s) / period) for device, course in courses.items()}
    frames = max(first[device] + course.frames for device, course in courses.items())
    if frames * sum(len(course.signals) for course in courses.values()) > limits.TABLE_CELLS:
        raise InvalidInput(f"{path}: with its gaps it has more than the limit of {limits.TABLE_CELLS:,} cells")
    signals = {}
    for device, course in courses.items():
        if abs(course.period_s / period - 1) > _SAME_RATE:
            rates = f"{device} has {1 / course.period_s:.3g} frames a second and {longest} has {1 / period:.3g}"
            raise InvalidInput(f"{path}: {rates}; export each rate to a file of its own")
        margins = (first[device], frames - first[device] - course.frames)
        for name, series in course.signals.items():
            label = naming.format(name=name, device=device) if device else name
            signals[label] = np.pad(series, margins, constant_values=np.nan)
    return period, signals


def _time_columns(headers: list[str], columns: Columns) -> list[str]:
    found = time_columns(headers)
    if not columns.time:
        return found
    named = [key(name) for name in columns.time]
    return (named + time_columns(["time", *headers])[1:])[:2] if set(named) <= set(headers) else []


def _tag_column(headers: list[str]) -> str | None:
    """Of a historian's export with a row for each value."""
    return next((name for name in _TAGS if name in headers), None) if "value" in headers else None


def _read_table(path: Path, encoding: str | None, columns: Columns) -> Table:
    """The header is the first row with a time and a phasor. Failing that, the message says which is lacking."""

    def has_time(names: list[str]) -> bool:
        return bool(_time_columns([names[0] or "index", *names[1:]], columns))

    def has_phasor(names: list[str]) -> bool:
        named = {key(name) for phasor in columns.phasors for name in phasor[1:]}
        return bool(_tag_column(names) or (named & set(names) if named else find_phasors(names)))

    seen: list[list[str]] = []

    def is_header(names: list[str]) -> bool:
        seen.append(names)
        return has_time(names) and has_phasor(names)

    def may_repeat(name: str) -> bool:
        return status_columns.ends_in_status(name) or bool(_FREQUENCY.fullmatch(name))

    try:
        return read_table(path, [], None, encoding, is_header, "time column", may_repeat)
    except InvalidInput as error:
        if any(has_time(names) and has_phasor(names) for names in seen) or not seen:
            raise
        timed = [names for names in seen if has_time(names) and sum(map(bool, names)) > 1]
        if timed and not any(map(has_phasor, seen)):
            raise InvalidInput(_no_phasor(path, timed[0], columns)) from None
        remedy = f"There is no {some(columns.time)}" if columns.time else "Name it with --time"
        raise InvalidInput(f"{error}. {remedy}" if "no time column" in str(error) else str(error)) from None


def _no_phasor(path: Path, headers: list[str], columns: Columns) -> str:
    listed = some(filter(None, headers))[:300]
    if lacking := [name for phasor in columns.phasors for name in phasor[1:] if key(name) not in headers]:
        return f"{path}: there is no column {some(lacking)} among {listed}"
    return (
        f"{path}: no two of the columns {listed} are a phasor, as V_mag and V_ang or V_re and V_im would be; "
        "name them with --phasor MAGNITUDE,ANGLE"
    )


def _by_tag(table: Table, tags: str, seconds: pd.Series, columns: Columns) -> tuple[Table, pd.Series]:
    """With a row for each time, under the number of its first line, and a column for each tag and its status."""
    frame, names = table.frame, table.words(tags).map(key)
    if columns.status:
        _require_column(table, columns.status)
    status = key(columns.status) if columns.status else next(filter(status_columns.is_status, frame), None)
    rows = pd.DataFrame({"seconds": seconds, "tag": names, "line": frame.index})
    is_new = ~pd.concat([seconds, names, frame[["value", status or "value"]]], axis=1, ignore_index=True).duplicated()
    rows, names, frame = rows[is_new], names[is_new], frame[is_new]
    if (wrong := rows.duplicated(["seconds", "tag"]) | (names == "")).any():
        table.fail(wrong.idxmax(), tags, "the tag is missing, or has a value at that time already")
    lines = rows.groupby("seconds").line.min()
    if len(lines) * names.nunique() > limits.TABLE_CELLS:
        raise InvalidInput(f"{table.path}: its times by its tags are more than {limits.TABLE_CELLS:,} cells")
    wide = rows.assign(cell=frame["value"]).pivot(index="seconds", columns="tag", values="cell")[names.unique()]
    if status:
        words = rows.assign(cell=frame[status]).pivot(index="seconds", columns="tag", values="cell")
        wide = wide.join(words.add_suffix(f"_{status if status_columns.is_status(status) else 'status'}"))
    wide = wide.astype(object).where(wide.notna(), None).set_axis(lines.to_numpy())
    return replace(table, frame=wide), pd.Series(lines.index, wide.index)


def _require_column(table: Table, name: str) -> None:
    if key(name) not in table:
        raise InvalidInput(f"{table.path}: there is no column {name} among {some(table.frame.columns)[:300]}")


def _phasor_columns(table: Table, times: list[str], columns: Columns, notes: list[str]) -> dict[str, Parts]:
    headers = [name for name in table.frame.columns if name not in times and not status_columns.ends_in_status(name)]
    if columns.phasors:
        for name in (name for phasor in columns.phasors for name in phasor[1:]):
            _require_column(table, name)
        return {name: {"magnitude": key(size), "angle": key(angle)} for name, size, angle in columns.phasors}
    if not (phasors := find_phasors(headers)):
        raise InvalidInput(_no_phasor(table.path, headers, columns))
    taken = {header for parts in phasors.values() for header in parts.values()}
    for header in headers:
        if header in taken or not (found := part_of(header)):
            continue
        name, part = found
        if rival := phasors.get(name, {}).get(part):
            raise InvalidInput(
                f"{table.path}: {header} and {rival} are both the {part} of {name}; "
                "put a phase before the part, as in Va_mag, or name the columns with --phasor"
            )
        notes.append(f"{header} lacks its other half, and is left out")
    return phasors


def _invalid_frames(
    table: Table, phasors: dict[str, Parts], named: str | None, notes: list[str]
) -> dict[str, pd.Series]:
    """For each phasor. A status column that is `named` is about all of them."""
    invalid = {name: pd.Series(False, table.frame.index) for name in phasors}
    if named:
        _require_column(table, named)
    taken = {header for parts in phasors.values() for header in parts.values()}
    doubtful = [
        one for one in table.frame if one not in taken and status_columns.looks_like_status(one, table.frame[one])
    ]
    if not named and (varying := [one for one in doubtful if table.frame[one].nunique() > 1]):
        notes.append(_MAY_BE_STATUS.format(some(varying)))
    for status in [key(named)] if named else [one for one in table.frame if status_columns.is_status(one)]:
        if status in taken:
            continue
        concerned = list(phasors) if named else status_columns.concerned(status, phasors, list(table.frame))
        marked = status_columns.invalid_frames(status, table.words(status))
        if marked is None:
            problem = f"{status} holds neither STAT words of IEEE C37.118 nor words such as good and bad"
            if named:
                raise InvalidInput(f"{table.path}: {problem}")
            if concerned:
                notes.append(f"{problem}, and marks no frame")
            elif status.startswith(("stat", "quality")) and table.frame[status].nunique() > 1:
                notes.append(_MAY_BE_STATUS.format(status))
        elif marked.any() and concerned:
            notes.append(f"{status} marks {marked.sum()} of {len(marked)} frames as invalid, and they are gaps")
            invalid |= {name: invalid[name] | marked for name in concerned}
        elif marked.any():
            notes.append(f"{status} marks invalid frames but names none of the phasors; apply it with --status")
    return invalid


def _slots(table: Table, seconds: pd.Series) -> tuple[np.ndarray, float]:
    """Each row's place on the even grid of reports. Stamps are often rounded, so the steps are counted one by one."""
    steps = seconds.diff().iloc[1:]
    reports = (steps / steps.median()).round()
    uneven = (reports < 1) | ((abs(steps / steps.median() - reports) > 0.3) & (reports < 3))
    if (wrong := uneven | (reports.cumsum() > limits.TABLE_CELLS / 10)).any():
        table.fail(wrong.idxmax(), "time", "the rows must come at one steady rate, apart from gaps")
    period = steps[reports == 1].mean() if (reports == 1).any() else steps.median()
    return np.append(0, np.maximum((steps / period).round(), 1).cumsum()).astype(int), float(period)


def _values(table: Table, columns: Parts, invalid: pd.Series) -> dict[str, Floats]:
    """By part: magnitude and angle, or else real and imaginary."""

    def finite(part: str) -> Floats:
        """What an invalid frame holds is not even read."""
        written = table.frame[header := columns[part]]
        absent = invalid | written.map(lambda cell: cells.as_text(cell).lower() in status_columns.BAD_WORDS)
        frame = table.frame.assign(**{header: written.where(~absent, None)}) if absent.any() else table.frame
        numbers = replace(table, frame=frame).numbers(header)
        if np.isinf(numbers).any():
            table.fail(np.isinf(numbers).idxmax(), header, "it is infinite; leave a missing value empty")
        return numbers.to_numpy()

    if "angle" not in columns or "magnitude" not in columns:
        return {part: finite(part) for part in ("real", "imaginary")}
    magnitude = finite("magnitude")
    if (negative := pd.Series(magnitude < 0, table.frame.index)).any():
        table.fail(negative.idxmax(), columns["magnitude"], "a magnitude cannot be negative; leave a missing one empty")
    return {"magnitude": magnitude, "angle": finite("angle")}


def _radians_per_unit(
    path: Path, polar: dict[str, dict[str, Floats]], units: dict[str, str], given: str | None, notes: list[str]
) -> dict[str, float]:
    """By the header of each angle. Those without a unit have degrees, as far as their values bear that out."""
    found: dict[str, str | None] = {}
    for header in polar:
        written = f"angle_{units[header]}" if header in units else header
        if angle_units.has_doubtful_unit(written):
            raise InvalidInput(f"{path}: column {header} has a factor or a doubtful unit; write it in deg, rad or mrad")
        found[header] = angle_units.angle_unit(written) or angle_units.angle_unit(header) or given
    unknown = {
        header: parts for header, parts in polar.items() if not found[header] and np.nan_to_num(parts["angle"]).any()
    }
    are_degrees = any(angle_units.cannot_be_unwrapped_radians(parts["angle"]) for parts in unknown.values())
    remedy, doubtful = "end its name in _deg or _rad, or give --angle-unit", []
    for header, parts in unknown.items():
        like_radians = angle_units.has_noise_of_radians(parts["magnitude"], parts["angle"])
        if not (abs(parts["angle"]) > angle_units.SMALL_ANGLE).any() or (like_radians and not are_degrees):
            raise InvalidInput(f"{path}: column {header} could be in degrees or radians; {remedy}")
        doubtful += [header] * (like_radians or not are_degrees)
    if doubtful:
        notes.append(f"{some(doubtful)} is read as degrees, but could be unwrapped radians; {remedy}")
    return {header: angle_units.RADIANS_IN[unit or "deg"] for header, unit in found.items()}


def fitted_noise(path: Path) -> dict[str, float]:
    """A PMU group's noise keys, from the signal that is quietest for its size. The others also carry moving load."""
    analyses, reason = [], ""
    for series in read_recording(path).signals.values():
        try:
            analyses.append(analyse_signal(series))
        except InvalidInput as error:
            reason = str(error)
    if not analyses:
        raise InvalidInput(f"{path}: {reason}")
    quietest = min(analyses, key=lambda one: one.noise.covariance / one.magnitude**2)
    if quietest.disturbed:
        warnings.warn(f"{path} holds a disturbance, which is fitted as noise", FileWarning, stacklevel=2)
    noise = quietest.noise
    return {
        "noise": float(np.sqrt(noise.covariance / 2) / quietest.magnitude),
        "noise_shape": float(np.clip(np.nan_to_num(noise.shape, nan=1), 0.2, 20)),
        "noise_correlation": float(np.clip(noise.lag_correlation, -0.99, 0.99)),
        "noise_circularity": noise.circularity.real,
    }
