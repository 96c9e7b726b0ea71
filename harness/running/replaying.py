"""What a recording decides for its scenario."""

from harness.checks.check import Check
from harness.checks.scorecard import Converges, LastingErrors
from harness.field.recorded import RecordedFeed
from harness.grid.building import Grid
from harness.scenario.schema import Scenario

# Rows of each table, unless the scenario says how often to store them. A month of scans would otherwise fill a disk.
_MOST_VOLTAGES, _MOST_FLOWS = 1_100_000, 200_000


def fitted_to(feed: RecordedFeed, scenario: Scenario, grid: Grid) -> Scenario:
    """It ends with the recording and has the usual checks, and a long one stores its voltages and flows less often."""
    duration_s, record = min(scenario.duration_s, feed.duration_s), scenario.record
    sizes = {
        "voltages_every_s": grid.layout.buses / _MOST_VOLTAGES,
        "flows_every_s": len(grid.layout.ends) / _MOST_FLOWS,
    }
    periods = {
        key: max(getattr(record, key), round(duration_s * share * len(scenario.estimators), 3))
        for key, share in sizes.items()
        if key not in record.model_fields_set
    }
    keys = {"duration_s": duration_s, "record": record.model_copy(update=periods)}
    return scenario.model_copy(update=keys | {"expect": _checks(scenario)})


def _checks(scenario: Scenario) -> list[Check]:
    """A recording that says nothing of checks must not pass with faulty meters."""
    if "expect" in scenario.model_fields_set:
        return list(scenario.expect)
    audited = [name for name, one in scenario.estimators.items() if one.can_audit and one.lasting_errors is not False]
    no_error = {"kind": "lasting_errors", "name": "no lasting error", "estimator": audited}
    estimated = {
        "kind": "converges",
        "name": "nearly all snapshots are estimated",
        "estimator": list(scenario.estimators),
    }
    return [*([LastingErrors.model_validate(no_error)] if audited else []), Converges.model_validate(estimated)]
