"""The sections on links, RTUs, PMUs and the concentrator. Their defaults are those of the device models."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema, model_validator

from devices.clocks import OSCILLATORS
from devices.links import LinkSettings
from devices.pmu import PmuSettings
from devices.rtu import RtuSettings
from devices.transformers import CT_CLASSES, VT_CLASSES
from harness import limits
from harness.scenario.section import Bus, Milliseconds, Name, Section, Share, Span, explained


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


class DeviceGroup(Section):
    link: Name | None = None
    """One of `links`. Without it, messages arrive at once."""
    measure: Annotated[list[str], Field(min_length=1)] | None = None
    """Only these measurements, such as `bus/*/v` or `line/3/from/p`."""


class RtuGroup(DeviceGroup):
    """An RTU at each bus reads |V|, P and Q at every branch end, the injection if there is one, breakers and taps."""

    buses: Annotated[Literal["all"] | _SomeBuses, explained("all, or a list of buses by index or name")]
    """`all`, or a list of indices or names."""
    scan_s: Span = RtuSettings.scan_s
    """The time between scans."""
    skew_ms: Milliseconds = RtuSettings.skew_ms
    """Each RTU reads at its own fixed moment within this of the scan's start. All send at the end of it."""
    vt: VtClass = RtuSettings.vt
    """The voltage transformers' accuracy class."""
    ct: CtClass = RtuSettings.ct
    """The current transformers' accuracy class."""
    noise: Share = RtuSettings.noise
    """The noise's standard deviation, as a share of the channel's rating."""
    bits: Annotated[int, Field(ge=4, le=48)] = RtuSettings.bits
    """The converter's resolution, over twice the rating either way."""
    deadband: Share = RtuSettings.deadband
    """A value is held until it moves by this share of the rating."""


class PmuGroup(DeviceGroup):
    """A PMU at each bus reads the voltage phasor, the current phasor at every branch end, breakers and taps."""

    buses: Annotated[
        Literal["all", "observable"] | _SomeBuses, explained("all, observable, or a list of buses by index or name")
    ]
    """`all`, `observable` (the fewest that observe the grid), or a list of indices or names."""
    rate_hz: Annotated[int, Field(ge=1, le=limits.RATE_HZ)] | None = None
    """Reports a second; by default half the grid's frequency."""
    performance_class: Literal["P", "M"] = Field("P", alias="class")
    """Sets the reporting delay: one cycle for P, five reports for M."""
    vt: VtClass = PmuSettings.vt
    """The voltage transformers' accuracy class."""
    ct: CtClass = PmuSettings.ct
    """The current transformers' accuracy class."""
    clock: Oscillator = PmuSettings.clock
    """The oscillator that keeps time without GPS."""
    noise: Share = PmuSettings.noise
    """The standard deviation on each part of a phasor, as a share of the channel's rating."""
    noise_shape: Annotated[float, Field(ge=0.2, le=20)] = PmuSettings.noise_shape
    """Of the generalised Gaussian: 1 is Gaussian, and less has heavy tails."""
    noise_correlation: Annotated[float, Field(gt=-1, lt=1)] = PmuSettings.noise_correlation
    """Between one report's noise and the next; 0 is white."""
    noise_circularity: Annotated[float, Field(ge=-1, le=1)] = PmuSettings.noise_circularity
    """0 is circular; 1 puts all noise along the phasor, and -1 all across it."""
    noise_from: Annotated[str, Field(min_length=1)] | None = None
    """A phasor recording, relative to this file. Its quietest signal gives each noise key that is not set here."""


class ConcentratorSection(Section):
    """Aligns PMU frames by their time stamps."""

    wait_ms: Milliseconds = 60
    """How long it waits for the rest after a stamp's first frame."""
    honour_time_quality: bool = True
    """Widen a PMU's sigma by the clock error that its status admits, and set it aside once it reports lost sync."""
