"""The outcome of a run."""

import json
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from estimators import InvalidInput
from harness.recording.display import result_html, result_plot
from harness.recording.folder import REPORT, SUMMARY, holds_another_run, is_run_folder
from harness.recording.tables import FORMAT, Recording

if TYPE_CHECKING:  # they need pandapower, which takes seconds to import, and the tables do not
    from harness.centre.external.protocol import Snapshot
    from harness.recording.stored_snapshots import StoredSnapshots

UNDECIDED = "not decided"  # so begins the message of a check that did not pass only because the run stopped
OTHERWISE = ". Otherwise: "  # in a failed check's message, what follows this held


@dataclass(frozen=True)
class CheckResult:
    """`observed` is None where there was nothing to observe. `time_s` and `element` tell where it was seen."""

    kind: str
    name: str
    estimator: str
    passed: bool
    observed: Any
    limit: Any
    message: str
    time_s: float | None
    element: str | None
    from_s: float
    until_s: float | None


def labels(checks: Iterable[tuple[str, str]]) -> list[str]:
    """A distinct label for each check's name and estimator."""
    seen: Counter[str] = Counter()
    found = []
    for label in (f"{name}[{estimator}]" if estimator else name for name, estimator in checks):
        seen[label] += 1
        found.append(label if seen[label] == 1 else f"{label} #{seen[label]}")
    return found


class Result(Recording):
    """The verdict, the checks, and the run's tables as DataFrames: `estimates`, `flags`, `diagnoses`,
    `observability`, `voltages`, `taps`, `events`, `devices`, `buses`, `branches`, `phasors`, `machines`, `incidents`,
    `exchanges`, `flows`, `flow_errors`, `violations`, `shown_violations`, `analyses`, `contingencies`,
    `operations`, `findings`, `meters`, `scorecard`, `measurements` and `snapshots`."""

    def __init__(self, folder: Path, summary: dict[str, Any]) -> None:
        super().__init__(folder)
        self.summary = summary
        self.name: str = summary["name"]
        self.seed: int = summary["seed"]
        self.passed: bool = summary["passed"]
        self.checks = [
            CheckResult(**{key.name: check[key.name] for key in fields(CheckResult)}) for check in summary["checks"]
        ]

    @property
    def failures(self) -> list[str]:
        """Why it did not pass."""
        failed = [
            f"{check.name}{f' ({check.estimator})' * bool(check.estimator)}: {check.message}"
            for check in self.checks
            if not check.passed
        ]
        return self.summary["problems"] + failed

    @property
    def report(self) -> Path | None:
        return path if (path := self.folder / REPORT).exists() else None

    def snapshot(self, time_s: float, estimator: str | None = None) -> "Snapshot":
        """The newest snapshot that the estimator had got by this time. A run keeps those behind its failed checks, and
        with `record: {measurements: true}` all."""
        self._require_ours()
        return self._stored.at(time_s, estimator)

    def export(self, folder: str | os.PathLike[str], estimator: str | None = None) -> Path:
        """Write the estimator's snapshots as a recording, with its tag table, its grid and a scenario that replays it.
        Returns that scenario's path. It needs `record: {measurements: true}`."""
        from harness.recording.export import export_recording

        self._require_ours()
        return export_recording(self._stored, estimator, Path(folder))

    @cached_property
    def _stored(self) -> "StoredSnapshots":
        from harness.recording.stored_snapshots import StoredSnapshots

        return StoredSnapshots(Recording(self.folder), self.summary)

    def plot(self, bus: int | str | None = None) -> Any:
        """A Plotly figure of the report's timeline, or of one bus's estimated and true voltage."""
        return result_plot(self, self.summary, bus)

    def _repr_html_(self) -> str:
        return result_html(self.summary)

    def _read(self, name: str) -> pd.DataFrame:
        self._require_ours()
        return super()._read(name)

    def _require_ours(self) -> None:
        if holds_another_run(self.folder, self.summary):
            raise InvalidInput(f"another run has replaced this one in {self.folder}. Give each its own out")

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        head = f"{self.name} {'passed' if self.passed else 'FAILED'} with seed {self.seed}"
        overflows = [
            f"At {one['time_s']:.3f} s {one['detail']}"
            for one in self.summary["incidents"]
            if one["kind"] == "overflow"
        ]
        return "\n".join(
            [head] if self.passed else [head, *self.failures, *overflows[:1], f"Rerun: {self.summary['rerun']}"]
        )


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Open a stored run."""
    folder = Path(folder)
    if not is_run_folder(folder):
        raise InvalidInput(f"{folder} is not a gridrig result: it has no readable {SUMMARY} of ours")
    summary = json.loads((folder / SUMMARY).read_bytes())
    if summary.get("format") != FORMAT:
        raise InvalidInput(
            f"{folder} has format {summary.get('format')}, and this gridrig reads format {FORMAT}; upgrade it"
        )
    try:
        return Result(folder, summary)
    except (LookupError, TypeError) as error:
        raise InvalidInput(f"{folder / SUMMARY} is damaged: {type(error).__name__} {error}") from None
