"""The result of many snapshots: the findings, each meter's noise, and the corrections."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from estimators.arrays import Bools
from estimators.errors import some
from estimators.lasting.corrections import Corrections
from estimators.lasting.evidence import Evidence
from estimators.lasting.findings import Finding
from estimators.lasting.frozen import Standstill
from estimators.lasting.joint import FEWEST_SNAPSHOTS, Allowance, periods_of
from estimators.lasting.meters import MeterNoise
from estimators.lasting.noise import WILD_SIGMAS
from estimators.lasting.record import Record
from estimators.lasting.reporting import UNEXPLAINED, lasts, reported_faults
from estimators.lasting.search import MOST_FAULTS, Search
from estimators.lasting.slips import slips_throughout

_NUMBERS = ("size", "low", "high", "began_s", "ended_s", "score")
_COLUMNS = [
    "cause",
    "element",
    "device",
    "tags",
    *_NUMBERS[:3],
    "unit",
    *_NUMBERS[3:5],
    "drifting",
    "score",
    "alternative",
]
_METER_COLUMNS = ["snapshots", "stated_std_dev", "std_dev", "visible_percent", "gross_errors", "cause"]
_MOST_SEARCHES = 4
_FEW_SNAPSHOTS = 50
_ALIKE = 0.1  # two sizes that differ by less are the same
# A meter is not audited if a ratio error of this size, and of so many of its own sigmas, would go unseen.
_UNSEEN_PERCENT, _UNSEEN_SIGMAS = 20.0, 10.0
_OF_ONE_CT = 2  # measurements: a P and a Q


@dataclass(frozen=True, eq=False, repr=False)
class MeterAudit:
    """`findings` has a row for each lasting error, worst first, and `meters` one for each measurement. `notes` say
    what limits the audit."""

    findings: pd.DataFrame
    meters: pd.DataFrame
    corrections: Corrections
    notes: list[str]
    snapshots: int

    def __repr__(self) -> str:
        head = f"MeterAudit({self.snapshots} snapshots, {len(self.findings)} findings)"
        shown = self.findings[["cause", "element", "size", "unit", "began_s", "alternative"]]
        return "\n".join([head, *([shown.to_string()] if len(shown) else []), *self.notes])


def empty_audit() -> MeterAudit:
    notes = ["There was no snapshot, so nothing could be found."]
    return MeterAudit(_table([]), pd.DataFrame(columns=_METER_COLUMNS), Corrections(), notes, 0)


def audit(record: Record, false_alarm_rate: float) -> MeterAudit:
    record.settle()
    noise, index = MeterNoise(record), record.parameters.plan.index
    standstills = record.standstills.frozen(np.sqrt(noise.usual))
    search = _search(record, standstills, false_alarm_rate)
    findings, notes = _searched(record, noise, search, standstills, false_alarm_rate)
    slips = slips_throughout(record.fullest, record.parameters.devices) if search else []
    if not all(_is_among(slip, findings, record) for slip in slips):
        search, findings, notes = None, slips, ["So large an error hides others. Mend or correct it, and look again."]
    findings += noise.frozen(standstills) + _frozen_feeds(record) + record.false_openings.findings()
    findings.sort(key=lambda finding: -finding.score)
    cause = np.full(len(index), "", object)
    for finding in findings[::-1]:
        cause[finding.measurements] = finding.cause
    visible = 100 * search.least_visible() if search else np.full(len(index), np.nan)
    unseen = visible / 100 * record.size / np.maximum(record.used, 1)
    is_unseen = (visible > _UNSEEN_PERCENT) & (unseen > _UNSEEN_SIGMAS * noise.stated)
    columns = (
        record.used.astype(int),
        noise.stated,
        np.where(is_unseen, np.nan, noise.stated * np.sqrt(noise.ratio)),
        visible,
        record.gross.astype(int),
        cause,
    )
    meters = pd.DataFrame(dict(zip(_METER_COLUMNS, columns, strict=True)), index)
    lasting = (finding for finding in findings if finding.course.end == np.inf)
    corrections = Corrections(row for finding in lasting for row in finding.corrections)
    return MeterAudit(_table(_rows(record, findings)), meters, corrections, notes, record.count)


def _searched(
    record: Record, noise: MeterNoise, search: Search | None, standstills: list[Standstill], false_alarm_rate: float
) -> tuple[list[Finding], list[str]]:
    """The faults that the residuals show, and the notes on them."""
    findings, notes, analysed = list[Finding](), noise.notes(), 0
    limit, explained = -special.ndtri(false_alarm_rate / len(record.kind)), np.zeros(len(record.kind), bool)
    if search:
        erratic = noise.erratic(limit, explained)
        findings = [one for one in reported_faults(search) if not _is_mere_scatter(one, erratic, record.count)]
        notes += _search_notes(search, findings)
        analysed = sum(period.count for period in search.evidence.periods)
    notes += _coverage_notes(record.count, analysed, record.false_openings.snapshots)

    explained[[one.position for one in standstills]] = True
    for finding in findings:
        explained[finding.measurements] = True
    # Without a finding there is nothing to correct first, so no meter is excused.
    noisy, strained = noise.erratic(limit, explained), _strained(record, search if findings else None, standstills)
    findings += [one for one in noisy if not strained[one.measurements].any()]
    if doubtful := [one.element for one in noisy if strained[one.measurements].any()]:
        notes.append(
            f"Beside a large fault, these seem noisy: {some(doubtful)}. Look again once that fault is corrected."
        )
    return findings, notes


def _is_among(slip: Finding, findings: list[Finding], record: Record) -> bool:
    """Has the search named it too, and nothing else in its device?"""
    device = record.parameters.devices.device
    same = [one for one in findings if slip.label in (one.label, *one.alternatives)]
    if len(same) != 1 or (same[0].label == slip.label and not np.isclose(same[0].sizes[0], slip.sizes[0], _ALIKE)):
        return False
    others = (one for one in findings if one is not same[0])
    return not any(np.isin(device[one.measurements], device[slip.measurements]).any() for one in others)


def _search(record: Record, standstills: list[Standstill], false_alarm_rate: float) -> Search | None:
    allowance = Allowance()
    for tries_left in range(_MOST_SEARCHES - 1, -1, -1):
        if not (periods := periods_of(record.windows, standstills, allowance.wander)):
            break
        search = Search(Evidence(periods, record.parameters, allowance), false_alarm_rate)
        if not (wider := search.run(may_give_up=tries_left > 0)):
            return search
        allowance = wider
        del search  # one factor at a time
    return None


def _frozen_feeds(record: Record) -> list[Finding]:
    """The score is that of as many values that each repeat against even odds."""
    findings = []
    for name, feed in record.feeds.items():
        if frozen := feed.frozen():
            course, snapshots = frozen
            score = float(np.sqrt(2 * np.log(2) * snapshots * len(feed.members)))
            findings.append(Finding("stuck", name, "", feed.members, (np.nan,) * 3, "", course, score, []))
    return findings


def _is_mere_scatter(fault: Finding, erratic: list[Finding], snapshots: int) -> bool:
    """Spikes to one side shift a meter's mean, but by less than they scatter it. To correct that shift would spoil the
    good values. The score of an error as large as the scatter is the root of its number of snapshots."""
    is_theirs = any(np.isin(one.measurements, fault.measurements).any() for one in erratic)
    length = min(fault.course.end, snapshots) - fault.course.begin
    return is_theirs and len(fault.measurements) <= _OF_ONE_CT and fault.score**2 < length


def _strained(record: Record, search: Search | None, standstills: list[Standstill]) -> Bools:
    """By measurement: whether it is near a large lasting fault or a frozen value that the grid has left far behind.
    Their effect moves with the load like noise."""
    behind = np.array([one.position for one in standstills if one.moved_sigmas > WILD_SIGMAS], np.int64)
    near = [layout.buses_near(np.flatnonzero(layout.rows.fed_by(behind))) for layout in record.windows.counts()]
    if search:
        faults = (one.fault for one in search.found)
        near += [search.buses_near(one.parameter) for one in faults if one.is_large and lasts(search, one.course)]
    return np.isin(record.parameters.devices.bus, list(set().union(*near)))


def _search_notes(search: Search, findings: list[Finding]) -> list[str]:
    notes = []
    if share := search.evidence.allowance.model_error:
        notes.append(
            f"Impedances all over the model seem to be off by about {100 * share:.2g} %. Only those that stand out "
            "from that are reported."
        )
    if (wander := search.evidence.allowance.wander) > 1:
        notes.append(f"The readings wander {wander:.2g} times as far as their noise explains. That is allowed for.")
    if any(finding.cause == UNEXPLAINED for finding in findings):
        notes.append("An unexplained fault is often a wrong switch status, which an estimator with diagnose corrects.")
    if search.spread > 1:
        notes.append(
            f"Errors all over the grid are {search.spread:.2g} times what the accuracy classes allow, so the classes "
            "or the model are worse than stated. Only errors that stand out from those are reported."
        )
    if len(search.found) >= MOST_FAULTS:
        notes.append(f"The search stopped at {MOST_FAULTS} faults. Apply the corrections and look again for more.")
    return notes


def _coverage_notes(count: int, analysed: int, falsely_open: int) -> list[str]:
    notes = []
    if falsely_open:
        notes.append(
            f"{falsely_open} of {count} snapshots were left out, since something that is reported open was live."
        )
    if not analysed:
        return [*notes, f"Nothing was searched for: that takes {FEWEST_SNAPSHOTS} snapshots of one switching state."]
    notes += [f"With only {analysed} snapshots, small errors go unseen."] * (analysed < _FEW_SNAPSHOTS)
    if rare := count - analysed - falsely_open:
        notes.append(f"{rare} of {count} snapshots were left out, since their switching states are rare.")
    return notes


def _rows(record: Record, findings: list[Finding]) -> list[list[object]]:
    known = {end: time for one in record.windows for end, time in ((one.first, one.first_s), (one.last, one.last_s))}
    known |= record.false_openings.times_s
    numbers, times = np.array(sorted(known.items())).T
    return [
        [
            one.cause,
            one.element,
            one.device,
            record.parameters.plan.index[one.measurements].tolist(),
            *one.sizes,
            one.unit,
            np.interp(one.course.begin, numbers, times),
            np.interp(one.course.end, numbers, times) if one.course.end < np.inf else np.nan,
            one.course.drifts,
            one.score,
            "; ".join(dict.fromkeys(one.alternatives)),
        ]
        for one in findings
    ]


def _table(rows: list[list[object]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=_COLUMNS).astype(dict.fromkeys(_NUMBERS, float) | {"drifting": bool})
