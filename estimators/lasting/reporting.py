"""Which of the fitted faults are reported, and with what doubt."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from estimators.arrays import Ints
from estimators.lasting.courses import Course
from estimators.lasting.evidence import Evidence, Fault, Fit
from estimators.lasting.findings import Finding, describe, is_open
from estimators.lasting.joint import FEWEST_SNAPSHOTS
from estimators.lasting.parameters import Kind, Parameters
from estimators.lasting.search import Search, Suspect

UNEXPLAINED = "unexplained"
LASTS = 8  # snapshots. A shorter error is a gross one, unless it is large and has not ended
_LEFTOVER = 0.03  # of a fault's score: what its linear model can miss, and others near it would then fit
# What is missed of a large fault moves with the load, and so fits best as a change of that same element for hours.
_OWN_LEFTOVER = 0.1
_OF_ONE_ELEMENT = (
    {Kind.VT_RATIO, Kind.VT_PHASE},
    {Kind.CT_RATIO, Kind.CT_PHASE},
    {Kind.IMPEDANCE, Kind.CHARGING, Kind.RESISTANCE, Kind.TAP},
)
_PATCHES = 4  # so many findings at one bus are more likely one fault that none of them describes
_SOUND_GAIN = 0.005  # of one transducer
_SOUND_RATIO, _HALF_STEP = 0.005, 0.5  # IEC 60076 allows a power transformer's ratio this error. It is no wrong tap


def reported_faults(search: Search) -> list[Finding]:
    """A finding is corrected only if no rival lies elsewhere."""
    evidence, fit = search.evidence, search.fit()
    reported = [one for one in search.found if _is_reported(search, fit, one)]
    findings = [
        describe(evidence, fit, one.fault, np.sqrt(one.gain) / search.spread, search.spread) for one in reported
    ]
    for suspect, finding in zip(reported, findings, strict=True):
        others = [one.fault for one in search.found if one is not suspect]
        for rival in suspect.rivals:
            named = describe(evidence, evidence.fit([*others, rival.fault]), rival.fault, 0.0, 1.0)
            finding.alternatives.append(named.label)
            if not (len(named.measurements) and np.isin(named.measurements, finding.measurements).all()):
                finding.corrections = []
    places = [evidence.parameters.buses(one.fault.parameter) for one in reported]
    return _with_patches_joined(search, reported, findings, places) if findings else []


def _is_reported(search: Search, fit: Fit, suspect: Suspect) -> bool:
    """Not a change within the limits of sound equipment, the leftover of a larger fault, or a passing error."""
    (parameter, course, is_large), evidence = suspect.fault, search.evidence
    if not is_large and abs(fit.size(parameter, course)) < _sound_size(evidence, parameter):
        return False
    others = (one for one in search.found if one is not suspect)
    larger = (
        one for one in others if suspect.gain < _leftover(evidence, fit, one.fault, suspect.fault) ** 2 * one.gain
    )
    if any(search.buses_near(parameter) & search.buses_near(one.fault.parameter) for one in larger):
        return False
    is_still_there = is_large and course.end == np.inf and evidence.timeline.end - course.begin >= FEWEST_SNAPSHOTS
    return is_still_there or lasts(search, course)


def _sound_size(evidence: Evidence, parameter: int) -> float:
    kind, member = evidence.parameters.split(parameter)
    if kind == Kind.TAP:
        return min(_HALF_STEP, _SOUND_RATIO / abs(evidence.parameters.tap_share(member)))
    return _SOUND_GAIN if kind == Kind.GAIN else float(np.sqrt(3) * evidence.system.prior_sigma[parameter])


def _leftover(evidence: Evidence, fit: Fit, larger: Fault, smaller: Fault) -> float:
    """The share of a fault's score up to which another near it is taken for its remainder."""
    (kind, member), (other_kind, other) = (evidence.parameters.split(one.parameter) for one in (larger, smaller))
    during = larger.course.begin - LASTS <= smaller.course.begin and smaller.course.end <= larger.course.end + LASTS
    if during and is_open(kind, fit.size(larger.parameter, larger.course)):
        return 1.0  # its charging has gone too, which the fit leaves to the meters
    is_same = member == other and (kind == other_kind or any({kind, other_kind} <= one for one in _OF_ONE_ELEMENT))
    return _OWN_LEFTOVER if larger.is_large and is_same else _LEFTOVER


def lasts(search: Search, course: Course) -> bool:
    length = search.evidence.timeline.end
    return min(course.end, length) - course.begin >= min(LASTS, length)


def _with_patches_joined(
    search: Search, suspects: list[Suspect], findings: list[Finding], places: list[Ints]
) -> list[Finding]:
    """A crowded bus takes in the findings at it, and joins the crowded buses next to it."""
    crowd = np.bincount(np.concatenate(places))
    patches = [at for at, buses in enumerate(places) if crowd[buses].max() >= _PATCHES]
    near = [search.buses_near(suspects[at].fault.parameter) for at in patches]
    links = np.array([[bool(one & other) for other in near] for one in near]).reshape(len(near), len(near))
    count, label = connected_components(sparse.csr_array(links), directed=False)
    groups = [np.array(patches)[label == one] for one in range(count)]
    parameters = search.evidence.parameters
    joined = [_unexplained(parameters, [findings[at] for at in one], [places[at] for at in one]) for one in groups]
    return [finding for at, finding in enumerate(findings) if at not in patches] + joined


def _unexplained(parameters: Parameters, patches: list[Finding], places: list[Ints]) -> Finding:
    buses = parameters.network.bus_index[np.unique(np.concatenate(places))]
    measurements = np.unique(np.concatenate([patch.measurements for patch in patches]))
    worst = max(patches, key=lambda patch: patch.score)
    course = Course(min(patch.course.begin for patch in patches), max(patch.course.end for patch in patches))
    about = (UNEXPLAINED, ", ".join(f"bus/{bus}" for bus in buses), "", measurements, (np.nan,) * 3, "")
    return Finding(*about, course, worst.score, [], [patch.label for patch in patches])
