"""A COMTRADE record. The `comtrade` package parses it; here it is decoded, bounded and checked for what that lets
pass."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import comtrade
import numpy as np
from scipy.interpolate import CubicSpline

from devices.grid import Bools, Floats, Ints
from estimators import InvalidInput
from estimators.errors import some
from estimators.text import FileWarning, decode, read_bytes
from harness.files.comtrade_headers import Channel, Header, read_header
from harness.spec import limits

_SECTION = re.compile(rb"--- *file type: *(\w+)[^\n]*?---\r?\n", re.IGNORECASE)
_LEAST_PER_CYCLE = 8
_MOST_NEGATIVE_FLOAT = -3.4e38


@dataclass(frozen=True, eq=False)
class Record:
    """The channels that are voltages or currents, in primary volts and amperes."""

    path: Path
    station: str
    nominal_hz: float  # 0 if it is not stated
    names: list[str]
    units: list[str]  # V or A
    time_s: Floats
    skew_s: Floats
    samples: Floats  # (channels, times)
    start_s: float  # of the first sample, after a whole second of the recorder's clock

    def resampled(self, channels: Ints, rate_hz: float, from_s: float = 0.0) -> Floats:
        if len(gaps := [self.names[channel] for channel in channels if not np.isfinite(self.samples[channel]).all()]):
            raise InvalidInput(f"{self.path}: samples are missing in {some(gaps)}")
        if self.time_s[-1] * rate_hz * len(channels) > limits.TABLE_CELLS:
            raise InvalidInput(f"{self.path}: played, it is more than the limit of {limits.TABLE_CELLS:,} samples")
        times = from_s + np.arange(int(max(self.time_s[-1] - from_s, 0) * rate_hz) + 1) / rate_hz
        return np.array(
            [CubicSpline(self.time_s + self.skew_s[channel], self.samples[channel])(times) for channel in channels]
        )

    def in_phase_from(self, time_s: float, nominal_hz: float) -> float:
        """The place in its first cycle that keeps its angles, if it is played at that time of another clock."""
        slack_s = 1e-6  # a stamp is rounded to this, which must not cost a whole cycle
        return (time_s - self.start_s + slack_s) % (1 / nominal_hz) - slack_s


def read_record(path: Path) -> Record:
    configuration, data = _parts(path)
    header = read_header(configuration, path)
    stated, count = header.samples, len(header.channels)
    if stated * (count + 1) > len(data) or stated * (count + header.status_count) > limits.TABLE_CELLS:
        raise InvalidInput(f"{path}: it states {stated:,} samples, which its data does not hold or the limit forbids")
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            parsed = comtrade.Comtrade(ignore_warnings=True, use_numpy_arrays=True, use_double_precision=True)
            parsed.read(header.plain_text, _text_rows(decode(data, path)) if header.form == "ASCII" else data)
    except InvalidInput:
        raise
    except Exception as error:
        raise InvalidInput(f"{path}: its data does not fit its configuration ({str(error)[:200]})") from None
    return _checked(path, header, np.asarray(parsed.time, float), parsed.analog)


def _text_rows(text: str) -> list[str]:
    """Written so that the package takes nothing for a mark, since it knows only some, and no padded ones."""
    text = re.sub(r"(?m)(?<=,)99999(?=,|$)", "99999.0", text.replace(" ", "").replace("\t", ""))
    return [row for row in re.sub(r"(?m)(?<=,)(?=,|$)", "nan", text).split("\n") if row.replace("nan", "").strip(",")]


def data_file(path: Path) -> Path:
    return next(
        (spelling for spelling in (path.with_suffix(".DAT"), path.with_suffix(".Dat")) if spelling.is_file()),
        path.with_suffix(".dat"),
    )


def _parts(path: Path) -> tuple[bytes, bytes]:
    if path.suffix.lower() not in (".cfg", ".cff"):
        raise InvalidInput(f"{path}: a COMTRADE record ends in .cfg or .cff")
    content = read_bytes(path, limits.TABLE_BYTES)
    if path.suffix.lower() == ".cfg":
        return content, read_bytes(data_file(path), limits.TABLE_BYTES)
    pieces = _SECTION.split(content, 4)
    sections = {name.upper(): part for name, part in zip(pieces[1::2], pieces[2::2], strict=True)}
    if not {b"CFG", b"DAT"} <= set(sections):
        raise InvalidInput(f"{path}: it lacks a CFG or a DAT section")
    return sections[b"CFG"], sections[b"DAT"]


def _checked(path: Path, header: Header, time: Floats, counts: list[Floats]) -> Record:
    if len(time) < 4 or not np.isfinite(time).all():
        raise InvalidInput(f"{path}: it has fewer than 4 samples, or no usable times")
    if len(back := np.flatnonzero(np.diff(time) <= 0)):  # the package fills a short file up with zeros
        raise InvalidInput(
            f"{path}: its data ends or its time stands still after sample {back[0] + 1:,} of {len(time):,}"
        )
    kept = [(channel, values) for channel, values in zip(header.channels, counts, strict=True) if channel.unit]
    if not kept:
        units = some({channel.written_unit or "none" for channel in header.channels}) or "none"
        raise InvalidInput(f"{path}: no channel is in volts or amperes; its units are: {units}")
    skews = np.array([channel.skew_s for channel, _ in kept])
    if not (abs(skews) < 1).all() or not 0 <= header.nominal_hz <= 1000:
        raise InvalidInput(f"{path}: a channel's skew or the line frequency makes no sense")
    fast = _waveform_section(path, time, header.nominal_hz or 50)
    with np.errstate(all="ignore"):
        waves = [channel.gain * _unmarked(values[fast], channel, header) + channel.offset for channel, values in kept]
    names, kinds = [channel.name for channel, _ in kept], [channel.unit for channel, _ in kept]
    start_s = (header.start_s + time[fast.start] - time[0]) % 1
    time_s = time[fast] - time[fast.start]
    return Record(path, header.station, header.nominal_hz, names, kinds, time_s, skews, np.array(waves), start_s)


def _waveform_section(path: Path, time: Floats, nominal_hz: float) -> slice:
    """The longest run of samples that are close enough for a wave. Recorders add slow ones before and after it."""
    is_fast = np.diff(time) * _LEAST_PER_CYCLE * nominal_hz <= 1 + 1e-6
    firsts, lasts = np.flatnonzero(np.diff(is_fast, prepend=False, append=False)).reshape(-1, 2).T
    if not (lasts - firsts >= 3).any():
        rate_hz = 1 / np.median(np.diff(time))
        raise InvalidInput(f"{path}: it has as few as {rate_hz:.4g} samples a second, too few for a waveform")
    longest = np.argmax((time[lasts] - time[firsts]) * (lasts - firsts >= 3))
    first, last = int(firsts[longest]), int(lasts[longest])
    if not is_fast.all():
        span = f"from {time[first] - time[0]:.4g} s to {time[last] - time[0]:.4g} s of its {time[-1] - time[0]:.4g} s"
        warnings.warn(f"{path}: parts are too slow for a waveform, so it is played {span}", FileWarning, stacklevel=2)
    return slice(first, last + 1)


def _unmarked(counts: Floats, channel: Channel, header: Header) -> Floats:
    """With NaN for each mark of a missing sample. An empty field and the most negative integer are NaN already."""
    if header.form == "ASCII":  # from 2013 on these are values, unless they are beyond the channel's own range
        marks = (999_999,) if header.revision < 1999 else (99_999, 999_999)
        missing = np.isin(counts, marks) & ((header.revision < 2013) | (counts > channel.most))
    elif header.form == "BINARY" and header.revision < 1999:
        counts = np.nan_to_num(counts, nan=-(2**15))
        missing = _out_of_line(counts, counts == -1)
    else:
        missing = counts < _MOST_NEGATIVE_FLOAT
    return np.where(missing, np.nan, counts)


def _out_of_line(counts: Floats, marked: Bools) -> Bools:
    """The mark of 1991, FFFF, is also the count -1. It is a mark where it bends the wave as no other sample does."""
    bend, touched = abs(np.diff(counts, 2)), marked[:-2] | marked[1:-1] | marked[2:]
    sharp = touched & (bend > 2 * max(bend[~touched].max(initial=0), 2))
    return marked & (np.convolve(sharp, np.ones(3)) > 0)
