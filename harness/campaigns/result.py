"""A stored campaign."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from estimators import InvalidInput
from harness.campaigns.store import opened
from harness.campaigns.summary import WANTED, seed_range, summarise


class Campaign:
    """Its verdict and summary, and the tables `runs`, `checks` and `estimators` in the order of case and seed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        with opened(folder) as store:
            if not store.about:
                raise InvalidInput(f"{folder} holds a campaign that never began")
            self.summary: dict[str, Any] = summarise(store)
        self.passed: bool = self.summary["passed"]

    @cached_property
    def runs(self) -> pd.DataFrame:
        return self._table("runs", "verdict, strain, message")

    @cached_property
    def checks(self) -> pd.DataFrame:
        columns = "own.label as 'check', passed, observed, \"limit\", strain, message"
        return self._table("checks", columns, ", position").astype({"passed": bool})

    @cached_property
    def estimators(self) -> pd.DataFrame:
        columns = "estimator, due, made, median_error_pu, largest_error_pu, false_alarms"
        return self._table("estimators", columns, ", position")

    def __bool__(self) -> bool:
        return self.passed

    def _table(self, name: str, columns: str, further_order: str = "") -> pd.DataFrame:
        query = (
            f"select cases.label as 'case', seed, {columns} from {name} as own join cases using (number)"
            f" where {WANTED} order by number, seed{further_order}"
        )
        with opened(self.folder) as store:
            return pd.read_sql_query(query, store.connection, params=seed_range(store.about))


def load_campaign(folder: str | os.PathLike[str]) -> Campaign:
    """Open a stored campaign, finished or not. An unfinished one has not passed."""
    return Campaign(Path(folder))
