"""Plans a campaign, and makes the runs that its folder still lacks."""

import hashlib
from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from estimators import InvalidInput
from harness.campaigns.cases import Case, dotted_options, with_losses
from harness.campaigns.job_inputs import JobInputs
from harness.campaigns.store import opened
from harness.campaigns.units import units_of_offsets
from harness.campaigns.workers import Job, Workers
from harness.recording.folder import REPORT, SUMMARY, folder_name
from harness.running.rig import assemble
from harness.running.summary import as_written, premises, versions
from harness.scenario.changes import as_text
from harness.spec import limits


@dataclass(frozen=True, eq=False)
class Plan:
    inputs: JobInputs
    cases: list[Case]
    seeds: range
    about: dict[str, Any]

    @property
    def folder_name(self) -> str:
        return f"{folder_name(self.about['name'])}.campaign"


def plan(
    argument: str,
    settings: dict[str, Any],
    variants: list[Case],
    runs: int,
    first_seed: int | None,
    allow_code: bool,
    losses: Sequence[str] = (),
    loss_at_s: float | None = None,
) -> Plan:
    """Each variant is built once here, so that a bad value is refused before anything runs."""
    cases: list[Case] = []
    named_code = False
    options: list[dict[str, str]] = []
    for variant in variants:
        if both := settings.keys() & variant.changes.keys():
            raise InvalidInput(f"{both.pop()} is set, and the campaign varies it too")
        if losses and "events.+" in settings | variant.changes:
            raise InvalidInput("N-1 adds an event of its own; put the one of events.+ into the scenario")
        rig = assemble(argument, first_seed, settings | variant.changes, allow_code)
        cases += with_losses(variant, rig, losses, loss_at_s)
        named_code |= rig.code.was_named
        options.append(dotted_options({name: as_written(one) for name, one in rig.scenario.estimators.items()}))
    if not 1 <= runs * len(cases) <= limits.RUNS or rig.seed + runs > 2**63:
        raise InvalidInput(f"a campaign has from 1 to {limits.RUNS:,} runs, not {runs * len(cases):,}")
    inputs = JobInputs.pack(argument, settings, (variant.changes for variant in variants), named_code)
    digest = hashlib.sha256(as_text([case.changes for case in cases]).encode()).hexdigest()
    about = {
        "name": rig.scenario.title,
        "description": rig.scenario.description,
        "grid": rig.scenario.grid,
        "duration_s": rig.scenario.duration_s,
        "units": units_of_offsets(variants[0].changes, rig.scenario),
        "argument": argument,
        "settings": as_text(settings),
        "options": {
            key: value if all(other.get(key) == value for other in options) else "swept"
            for key, value in ChainMap(*options).items()
        },
        **premises(rig),
        "allow_code": named_code,
        "first_seed": rig.seed,
        "seeds": runs,
        "versions": versions(),
        "fingerprint": inputs.fingerprint() | {"the cases": digest},
    }
    return Plan(inputs, cases, range(rig.seed, rig.seed + runs), about)


def run_campaign(
    planned: Plan, folder: Path, workers: Workers, required_rate: float, restart: bool, advance: Callable[[], None]
) -> int:
    """Returns the number of runs that it made. `advance` is called for each run, made or found."""
    made = 0
    with opened(folder, create=True) as store:
        store.begin(planned.about | {"required_rate": required_rate}, planned.cases, restart)
        for name in (SUMMARY, REPORT):  # they would claim the verdict of an earlier plan
            (folder / name).unlink(missing_ok=True)

        def is_missing(case: int, seed: int) -> bool:
            if stored := store.has(case, seed):
                advance()
            return not stored

        jobs = (
            Job(number, case.changes, seed)
            for seed in planned.seeds
            for number, case in enumerate(planned.cases)
            if is_missing(number, seed)
        )
        for job, outcome in workers.outcomes(planned.inputs, jobs):
            store.add(job.case, job.seed, outcome)
            made += 1
            advance()
    return made
