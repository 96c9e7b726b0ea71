"""The summary's statistics on each estimator."""

from typing import Any

import numpy as np
import pandas as pd

from harness.centre.task import Task
from harness.recording.tables import BROKEN, MADE, Recording

_COUNTS = ("alarm", "false_alarm", "disturbed", "caught", "bad", "spoilt", "suspected_sound", "used", "re_estimations")


def estimator_statistics(task: Task, recording: Recording) -> dict[str, Any]:
    is_mine = recording.estimates.estimator.to_numpy() == task.name
    outcome, errors = (recording.estimates[name].to_numpy()[is_mine] for name in ("outcome", "error_pu"))
    is_made, errors = np.isin(outcome, MADE), errors[~np.isnan(errors)]
    # As arrays, since selecting rows of a table would take longer than a short run's estimates.
    due = {name: recording.estimates[name].to_numpy(float, na_value=np.nan)[is_mine] for name in _COUNTS}
    made = {name: int(np.nansum(column[is_made])) for name, column in due.items()}
    disturbed = {name: int(np.nansum(column[is_made & (due["disturbed"] == 1)])) for name, column in due.items()}
    gaps = recording.estimates.detail.to_numpy()[is_mine][~np.isin(outcome, ["complete", "restored"])]
    is_scored = not np.isnan(due["false_alarm"]).any()  # a recording has no truth to tell a false alarm by
    return {
        "method": task.section.label,
        "bad_data": task.section.bad_data,
        "due": len(outcome),
        "made": int(is_made.sum()),
        "partial": int((outcome == "partial").sum()),
        "broken": int(np.isin(outcome, BROKEN).sum()),
        "first_gap": gaps[0] if len(gaps) else None if len(outcome) else "none was due before the end",
        "median_error_pu": float(np.median(errors)) if len(errors) else None,
        "largest_error_pu": float(errors.max()) if len(errors) else None,
        "alarms": made["alarm"],
        "false_alarms": made["false_alarm"] if is_scored else None,
        "precision": _share(made["caught"], made["bad"]) if is_scored else None,
        "recall": _share(made["caught"], made["spoilt"]),
        "spread_index": _share(disturbed["suspected_sound"], disturbed["used"] + disturbed["bad"]),
        "re_estimations": made["re_estimations"],
        "time_to_identify_s": _times_to_identify(task, recording),
        "compute_ms": 1000 * task.compute_s / max(len(outcome), 1),
    }


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole else None


def _times_to_identify(task: Task, recording: Recording) -> dict[str, float | None]:
    """By fault: until one of its measurements was flagged or its cause named; None if that never happened."""
    if not recording.events.is_fault.any():
        return {}
    flags, diagnoses = (table[table.estimator == task.name] for table in (recording.flags, recording.diagnoses))
    flagged = flags[flags.status == "bad"].explode("events")
    found = pd.Series([*flagged.time_s, *diagnoses.time_s], [*flagged.events, *diagnoses.event], float)
    first = found.groupby(found.index.astype(float)).min()
    faults = recording.events[recording.events.is_fault]
    return {
        event["name"] or f"{event.kind} #{number + 1}": round(float(first[number]) - event.at_s, 9)
        if number in first.index
        else None
        for number, event in faults.iterrows()
    }
