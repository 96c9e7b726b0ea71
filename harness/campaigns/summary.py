"""Pass rates and worst cases. The database does the sums, so no table of runs is ever in memory."""

import math
from typing import Any

from harness.campaigns.store import FORMAT, Store
from harness.scenario.changes import Changes, from_text, rerun_command

WANTED = "seed between :first and :last"  # the database may hold more seeds than the campaign last asked for
_WORST, _Z = 10, 1.959964


def interval(share: float, trials: int) -> list[float]:
    """Wilson's, at 95 %."""
    weight = _Z**2 / trials
    centre, half = share + weight / 2, math.sqrt(weight * (share * (1 - share) + weight / 4))
    return [max((centre - half) / (1 + weight), 0.0), min((centre + half) / (1 + weight), 1.0)]


def seed_range(about: dict[str, Any]) -> dict[str, int]:
    return {"first": about["first_seed"], "last": about["first_seed"] + about["seeds"] - 1}


def rerun(about: dict[str, Any], seed: int, changes: Changes) -> str:
    return rerun_command(about["argument"], seed, from_text(about["settings"]) | changes, about["allow_code"])


def summarise(store: Store) -> dict[str, Any]:
    about = store.about

    def rows(query: str, **more: Any) -> list[dict[str, Any]]:
        return [dict(row) for row in store.connection.execute(query, seed_range(about) | more)]

    def rates(query: str) -> list[dict[str, Any]]:
        """All cases use the same seeds, so only the seeds count as independent trials."""
        found = rows(query.format(counts="count(*) as runs, count(distinct seed) as seeds"))
        shares = [(row, row["passed"] / row["runs"]) for row in found if row["runs"]]
        return [row | {"pass_rate": share, "interval": interval(share, row["seeds"])} for row, share in shares]

    def with_rerun(row: dict[str, Any]) -> dict[str, Any]:
        changes = from_text(row.pop("changes"))
        return row | {"rerun": rerun(about, row["seed"], changes)}

    runs, passed = f"runs join cases using (number) where {WANTED}", "sum(verdict = 'passed') as passed"
    nothing = {"runs": 0, "seeds": 0, "passed": 0, "errors": 0, "pass_rate": 0.0, "interval": [0.0, 1.0]}
    (total,) = rates(f"select {{counts}}, {passed}, sum(verdict = 'error') as errors from {runs}") or [nothing]
    by_check = rates(
        f"select label, {{counts}}, sum(passed) as passed from checks where {WANTED} group by label order by position"
    )
    for check in by_check:
        (worst,) = rows(
            f"select cases.label as 'case', changes, seed, message from checks join cases using (number) where {WANTED}"
            " and checks.label = :label order by passed, strain desc, number, seed limit 1",
            label=check["label"],
        )
        check["worst"] = with_rerun(worst)
    # With max(), SQLite takes the other columns from the same row: each case's worst run.
    worst_runs = rows(
        f"select label as 'case', changes, seed, verdict, message, max(ifnull(strain, 1e999)) as strain from {runs}"
        f" and verdict != 'passed' group by number order by 6 desc, number limit {_WORST}"
    )
    planned = about["seeds"] * rows("select count(*) as cases from cases")[0]["cases"]
    complete = total["runs"] == planned and not total["errors"]
    return {
        "format": FORMAT,
        **{key: about[key] for key in ("name", "description", "first_seed", "seeds", "required_rate", "versions")},
        "passed": complete and total["pass_rate"] >= about["required_rate"],
        "planned": planned,
        "total": total,
        "checks": by_check,
        "cases": rates(f"select label, {{counts}}, {passed} from {runs} group by number order by number"),
        "worst": [with_rerun({key: row[key] for key in row if key != "strain"}) for row in worst_runs],
        "estimators": rows(
            "select estimator, sum(due) as due, sum(made) as made, avg(median_error_pu) as typical_error_pu,"
            " max(largest_error_pu) as largest_error_pu, sum(false_alarms) as false_alarms"
            f" from estimators where {WANTED} group by estimator order by position"
        ),
    }
