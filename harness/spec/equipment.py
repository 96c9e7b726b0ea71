"""The sections on links, RTUs, PMUs and the concentrator. Their defaults are those of the device models."""

from dataclasses import fields
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema, model_validator

from devices.clocks import OSCILLATORS
from devices.links import LinkSettings
from devices.pmu import PmuSettings
from devices.rtu import RtuSettings
from devices.transformers import CT_CLASSES, VT_CLASSES
from devices.waveform.pmu import WaveformSettings
from harness.spec import limits
from harness.spec.section import Bus, FileName, Milliseconds, Name, Section, Share, Span, explained


def one_of(choices: Any) -> tuple[Any, ...]:
    """Annotations for a name from a registry. YAML makes a number of an accuracy class such as 0.2."""

    def as_text(value: Any) -> Any:
        return (
            f"{value:g}"
            if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e9
            else value
        )

    def known(value: str) -> str:
        if value not in choices:
            raise ValueError(f"should be one of {', '.join(choices)}, not {value[:80]!r}")
        return value

    numbers = [float(name) for name in choices if name.replace(".", "").isdigit()]
    return BeforeValidator(as_text), AfterValidator(known), WithJsonSchema({"enum": [*choices, *numbers]})


VtClass = Annotated[str, *one_of(VT_CLASSES)]
CtClass = Annotated[str, *one_of(CT_CLASSES)]
Oscillator = Annotated[str, *one_of(OSCILLATORS)]
_Percent = Annotated[float, Field(ge=0, le=100)]
_SomeBuses = Annotated[list[Bus], Field(min_length=1)]


class Link(Section):
    """A kind of communication path. Each device on it has its own delays and losses."""

    latency_ms: Milliseconds = LinkSettings.latency_ms
    """The mean delay."""
    jitter_ms: Milliseconds = LinkSettings.jitter_ms
    """The standard deviation of the delay."""
    loss: Share = LinkSettings.loss
    """The share of messages lost."""
    burst: Annotated[float, Field(ge=1, le=1e9)] = LinkSettings.burst
    """The mean number of messages lost in a row; 1 makes losses independent."""
    reorder: Share = LinkSettings.reorder
    """The share of messages held back, so that later ones overtake them."""
    reorder_ms: Milliseconds = LinkSettings.reorder_ms
    """How long those are held."""

    @model_validator(mode="after")
    def _bursts_can_lose_that_much(self) -> Self:
        if self.burst > 1 and self.burst / (1 + self.burst) < self.loss < 1:
            raise ValueError(f"bursts of {self.burst:g} cannot lose a share of {self.loss:g}; make them longer")
        return self


class StreamSection(Section):
    stream: FileName | None = None
    """Take it from a C37.118 stream: a recording or capture, or under `gridrig serve` HOST:PORT or udp:HOST:PORT."""
    idcode: Annotated[int, Field(ge=1, le=65_534)] | None = None
    """`stream`: its id; by default 1, or a recording's first."""
    channels: FileName | None = None
    """`stream`: a channel map. Without one, its channels are named like `bus/5/v`."""


class Linked(Section):
    link: Name | None = None
    """One of `links`. Without it, messages arrive at once."""


class DeviceGroup(Linked):
    measure: Annotated[list[str], Field(min_length=1)] | None = None
    """Only these measurements, such as `bus/*/v` or `line/3/from/p`."""


class RtuGroup(DeviceGroup):
    """An RTU at each bus reads |V|, P and Q at every branch end, the injection if there is one, breakers and taps."""

    buses: Annotated[Literal["all"] | _SomeBuses, explained("all, or a list of buses by index or name")]
    """`all`, or a list of indices or names."""
    per: Literal["bus", "substation"] = "bus"
    """With `substation`, all buses that switches join share one RTU, which is named after the first. The bars of one of
    the scenario's `double_busbars` always do."""
    switch_flows: bool = False
    """Also read P and Q through each bus-bus switch, except disconnectors (type DS)."""
    scan_s: Span = RtuSettings.scan_s
    """The time between scans."""
    skew_ms: Milliseconds = RtuSettings.skew_ms
    """Each RTU reads at its own fixed moment within this of the scan's start. All send at the end of it."""
    response_ms: Annotated[float, Field(ge=0, le=60_000)] = RtuSettings.response_ms
    """A transducer gives the mean over this time. An analogue one takes some 400."""
    vt: VtClass = RtuSettings.vt
    """The voltage transformers' accuracy class."""
    ct: CtClass = RtuSettings.ct
    """The current transformers' accuracy class."""
    noise: Share = RtuSettings.noise
    """The noise's standard deviation, as a share of the channel's rating."""
    bits: Annotated[int, Field(ge=4, le=48)] = RtuSettings.bits
    """The converter's resolution, over its full scale either way."""
    full_scale: Annotated[float, Field(ge=1.25, le=1e6)] = RtuSettings.full_scale
    """The converter's range, as a multiple of the rating. A value beyond it is cut off, and marked as an overflow."""
    deadband: Share = RtuSettings.deadband
    """A value is held until it moves by this share of the rating."""
    flow_percent: _Percent = 0
    """A further random error of each flow. Three sigmas are this share of the apparent power."""
    injection_percent: _Percent = 0
    """A further random error of each injection, stated as for flows."""
    voltage_percent: _Percent = 0
    """A further random error of each |V|. Three sigmas are this share of its value."""


class LoadDataGroup(Linked):
    buses: Annotated[Literal["all"] | _SomeBuses, explained("all, or a list of buses by index or name")]
    """`all` that have a load or a static generator, or a list."""
    every_s: Span
    percent: float


class SmartMeterGroup(LoadDataGroup):
    """The meters at a bus report its P and Q now and then. A reading stays in use across a switching."""

    every_s: Span = 900
    """The time between readings."""
    percent: Annotated[float, Field(gt=0, le=100)] = 2
    """Three sigmas of the error, as a share of the apparent power."""


class ForecastGroup(LoadDataGroup):
    """A forecast of each bus's P and Q, as pseudo-measurements: the true load with a large error."""

    every_s: Span = 3600
    """The time between forecasts."""
    percent: Annotated[float, Field(gt=0, le=300)] = 50
    """Three sigmas of the error, as a share of the apparent power at the start."""


class PmuGroup(StreamSection, DeviceGroup):
    """A PMU at each bus reads the voltage phasor, the current phasor at every branch end, breakers and taps."""

    buses: Annotated[
        Literal["all", "observable"] | _SomeBuses, explained("all, observable, or a list of buses by index or name")
    ]
    """`all`, `observable` (the fewest that observe the grid together with the earlier groups'), or a list of indices
    or names."""
    rate_hz: Annotated[int, Field(ge=1, le=limits.RATE_HZ)] | None = None
    """Reports a second; by default half the grid's frequency."""
    performance_class: Literal["P", "M"] = Field("P", alias="class")
    """The standard's filter. It delays a report by about a cycle for P, and five reports for M."""
    model: Literal["phasor", "waveform"] = "phasor"
    """Filter the true phasors, or sample three-phase waveforms."""
    vt: VtClass = PmuSettings.vt
    """The voltage transformers' accuracy class."""
    ct: CtClass = PmuSettings.ct
    """The current transformers' accuracy class."""
    clock: Oscillator = PmuSettings.clock
    """The oscillator that keeps time without GPS."""
    noise: Share = PmuSettings.noise
    """The standard deviation on each part of a phasor, or on each sample, as a share of the channel's rating."""
    noise_shape: Annotated[float, Field(ge=0.2, le=20)] = PmuSettings.noise_shape
    """Of the generalised Gaussian: 1 is Gaussian, and less has heavy tails."""
    noise_correlation: Annotated[float, Field(gt=-1, lt=1)] = PmuSettings.noise_correlation
    """Between one report's noise and the next; 0 is white."""
    noise_circularity: Annotated[float, Field(ge=-1, le=1)] = PmuSettings.noise_circularity
    """0 is circular; 1 puts all noise along the phasor, and -1 all across it."""
    noise_from: Annotated[str, Field(min_length=1)] | None = None
    """A phasor recording, relative to this file. Its quietest signal gives each noise key that is not set here."""
    format: Literal["float", "integer"] = "float"
    """On the wire. `integer` rounds the values to 16 bits in every run, over 2 pu and 10 times a current's rating."""
    notation: Literal["polar", "rectangular"] = "polar"
    """Of its phasors on the wire."""
    harmonics: dict[Annotated[int, Field(ge=2, le=50)], _Percent] | None = None
    """`waveform`: percent of the fundamental in every channel, by order, such as `{5: 3, 7: 2}`."""
    adc_bits: Annotated[int, Field(ge=8, le=32)] = WaveformSettings.adc_bits
    """`waveform`: the converter's resolution, over 2 pu and 100 times a current's rating."""
    ct_knee: Annotated[float, Field(ge=2, le=1e6)] = WaveformSettings.ct_knee
    """`waveform`: the multiple of its rating at which a symmetrical current saturates a CT."""
    ct_remanence: Annotated[float, Field(ge=-0.9, le=0.9)] = WaveformSettings.ct_remanence
    """`waveform`: the flux left in the CTs, as a share of that at the knee."""
    cvt: bool = WaveformSettings.cvt
    """`waveform`: the voltage transformers are capacitive, and ring on after a step."""
    wait_ms: Milliseconds = 200
    """`stream`: how long after its class's delay a live frame may come."""

    @model_validator(mode="after")
    def _keys_fit_the_model(self) -> Self:
        keys_by_need = {
            "model: waveform": {field.name for field in fields(WaveformSettings)},
            "model: phasor": {"noise_shape", "noise_correlation", "noise_circularity", "noise_from"},
            "stream": {"idcode", "channels", "wait_ms"},
        }
        keys_by_need.pop("stream" if self.stream else f"model: {self.model}")
        for need, keys in (keys_by_need | ({"no stream": {"model"}} if self.stream else {})).items():
            if stray := sorted(keys & self.model_fields_set):
                raise ValueError(f"{', '.join(stray)} needs {need}")
        return self


class ConcentratorSection(Section):
    """Aligns PMU frames by their time stamps."""

    wait_ms: Milliseconds = 60
    """How long it waits for the rest after a stamp's first frame."""
    honour_time_quality: bool = True
    """Widen a PMU's sigma by the clock error that its status admits, and set it aside once it reports lost sync."""
