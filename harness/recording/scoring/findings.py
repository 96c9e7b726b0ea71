"""Holds the lasting errors that were found against the events that really happened."""

import numpy as np

from devices.timebase import nanoseconds
from harness.grid.catalogue import Catalogue, Group
from harness.recording.tables import Row
from harness.truth.log import FaultLog, LoggedEvent

_OF_ONE_METER = {"gross_error": ("offset", "drift"), "stuck": ("stuck",)}  # by kind of event: the causes that name it
_OF_INSTRUMENTS = ("ratio_error", "phase_error", "reversed_polarity", "gps_spoof", "parameter_error", "wrong_tap")


def can_last(event: LoggedEvent) -> bool:
    """Is it a fault that an audit of the meters can name?"""
    return event.kind in _OF_ONE_METER or (event.effect.cause or event.kind) in _OF_INSTRUMENTS


class FindingJudge:
    def __init__(self, log: FaultLog, catalogue: Catalogue[Group]) -> None:
        self._log, self._names = log, np.concatenate([group.table.name for group in catalogue.groups])

    def __call__(self, finding: Row, time_s: float) -> Row:
        """A cause that only ties with the finding counts too, and has no size. Nor has a frozen device, or a meter
        that is wrong on and off."""
        rivals, tags = finding["alternative"].split("; "), set(finding["tags"])
        for event in (event for event in self._log.events if event.start_ns <= nanoseconds(time_s)):
            if event.kind in _OF_ONE_METER:
                causes, culprits = _OF_ONE_METER[event.kind], self._names[event.effect.corrupts].tolist()
                is_of_device = finding["cause"] in causes and len(tags) > 1 and tags <= set(culprits)
                if is_of_device or (finding["cause"] == "intermittent" and finding["element"] in culprits):
                    return {"event": event.number, "true_size": np.nan}
            else:
                causes, culprits = (event.effect.cause or event.kind,), event.effect.culprits
            if finding["cause"] in causes and finding["element"] in culprits:
                return {"event": event.number, "true_size": event.size_at(min(time_s, event.end_ns / 1e9))}
            if any(f"{cause} of {culprit}" in rivals for cause in causes for culprit in culprits):
                return {"event": event.number, "true_size": np.nan}
        return {}
