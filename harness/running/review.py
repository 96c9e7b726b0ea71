"""What a control centre can tell of itself: which meters to visit, and its scorecard."""

from dataclasses import asdict
from typing import Any

import pandas as pd

from estimators.errors import some
from estimators.lasting.accumulator import MeterAudit
from harness.checks.scorecard import usual_scorecard
from harness.field.recorded import RecordedFeed
from harness.recording.audit import Auditor, Judge
from harness.recording.folder import folder_name
from harness.recording.scorecard import Scorecard
from harness.recording.tables import Recording, TableWriter
from harness.running.rig import Rig

_WHY_UNAUDITED = {
    "unchecked": "other meters check them little or not at all",
    "unused": "no estimate used them",
}


class Review:
    """A recording gets both by default, and a simulated run on request."""

    def __init__(self, rig: Rig, tables: dict[str, TableWriter], judge: Judge | None) -> None:
        self._rig, centre, is_recorded = rig, rig.centre, isinstance(rig.source, RecordedFeed)
        self._audited = audited = rig.needs.audited | {
            task.name
            for task in centre.tasks
            if task.section.can_audit
            and (is_recorded if task.section.lasting_errors is None else task.section.lasting_errors)
        }
        scored = centre.tasks if is_recorded or rig.scenario.record.scorecard else []
        self._card = [check for task in scored for check in usual_scorecard(task.name)]
        criteria = rig.needs.criteria.union(*(check.needs.criteria for check in self._card))
        units = rig.source.tag_units if isinstance(rig.source, RecordedFeed) else {}
        self._auditor = Auditor(centre.tasks, centre.shadows, audited, rig.needs.looks, tables, judge, units)
        self._scorecard = Scorecard(centre.tasks, criteria, tables["scorecard"])
        self._audits: dict[str, MeterAudit] = {}
        centre.observers += [self._auditor] * bool(audited or rig.needs.looks) + [self._scorecard] * bool(criteria)

    def finish(self) -> list[str]:
        """Returns what went wrong."""
        audits = self._auditor.finish()  # one that only served a check on diagnoses is told if it found something
        self._audits = {name: one for name, one in audits.items() if name in self._audited or len(one.findings)}
        self._scorecard.finish()
        return self._auditor.problems

    def summary(self, recording: Recording) -> tuple[dict[str, Any], list[str]]:
        """Its keys of the summary, and the files of corrections that it wrote into the run's folder."""
        keys: dict[str, Any] = {}
        if self._card:
            keys["scorecard"] = [self._stamped(asdict(check.evaluate(recording))) for check in self._card]
        if not self._audits:
            return keys, []
        keys["findings"] = [
            self._plain(row) for row in recording.findings.to_dict("records") if row["estimator"] in self._audits
        ]
        keys["audits"], earlier = {}, self._rig.centre.topology.corrections.to_table()
        for name, audit in self._audits.items():
            file = None
            if len(audit.corrections):  # with those in force, so that the file can take their place
                file = "corrections.csv" if len(self._audits) == 1 else f"corrections-{folder_name(name)}.csv"
                tables = [table for table in (earlier, audit.corrections.to_table()) if len(table)]
                pd.concat(tables).to_csv(recording.folder / file, index=False, encoding="utf-8-sig")
            unaudited = _unaudited(audit.meters)
            notes = [*audit.notes, *_unaudited_notes(unaudited, len(audit.meters))]
            keys["audits"][name] = {
                "snapshots": audit.snapshots,
                "notes": notes,
                "corrections": file,
                "unaudited": unaudited,
            }
        return keys, [audit["corrections"] for audit in keys["audits"].values() if audit["corrections"]]

    def _stamped(self, row: dict[str, Any]) -> dict[str, Any]:
        """A row of the scorecard, with its time as the recording writes it."""
        source, time_s = self._rig.source, row["time_s"]
        if time_s is None or not isinstance(source, RecordedFeed):
            return row
        return row | {"message": row["message"].replace(f"at {time_s:.3f} s", f"at {source.stamp(time_s)}")}

    def _plain(self, finding: dict[str, Any]) -> dict[str, Any]:
        """As JSON can hold it, and with its times as the recording writes them."""
        tags = finding.pop("tags").tolist()
        plain = {
            key: None if pd.isna(value) or value in (float("inf"), float("-inf")) else value
            for key, value in finding.items()
        }
        plain["event"] = None if plain["event"] is None else int(plain["event"])
        source = self._rig.source
        for key in ("began", "ended"):
            time_s = plain[f"{key}_s"]
            plain[key] = (
                None
                if time_s is None
                else source.stamp(time_s)
                if isinstance(source, RecordedFeed)
                else f"{time_s:g} s"
            )
        return plain | {"tags": tags}


def _unaudited(meters: pd.DataFrame) -> dict[str, list[str]]:
    """The tags of which the audit can say nothing, by the reason."""
    unknown = meters[meters.std_dev.isna() & (meters.cause == "")]
    names, is_used = unknown.index.map(str), unknown.snapshots > 0
    return {"unchecked": names[is_used].tolist(), "unused": names[~is_used].tolist()}


def _unaudited_notes(unaudited: dict[str, list[str]], tags: int) -> list[str]:
    return [
        f"{len(names):,} of {tags:,} tags could not be audited, as {_WHY_UNAUDITED[why]}: {some(names)}."
        for why, names in unaudited.items()
        if names
    ]
