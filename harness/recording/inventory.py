"""The tables that describe a run as a whole, which are written at its end."""

from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from devices.concentrator import Concentrator
from devices.timebase import NEVER, SECOND
from harness.field.fleets import Field
from harness.grid.building import Grid
from harness.grid.drawing import branch_table, bus_positions, element_table
from harness.grid.layout import Layout
from harness.recording.tables import TableWriter
from harness.truth.grid import TrueGrid
from harness.truth.log import FaultLog

_drawings = WeakKeyDictionary[Layout, tuple[pd.DataFrame, ...]]()  # the runs of a campaign share their layout


def write_history(tables: dict[str, TableWriter], truth: TrueGrid, log: FaultLog, end_ns: int) -> None:
    tables["incidents"].add_rows(
        {"time_s": time_ns / SECOND, "kind": kind, "detail": detail}
        for time_ns, kind, detail in sorted(truth.incidents)
        if time_ns <= end_ns
    )
    tables["operations"].add_rows(one._asdict() | {"time_s": one.time_ns / SECOND} for one in log.operations)
    tables["events"].add_rows(
        {"name": event.name, "kind": event.kind, "at_s": event.at_s, "subject": event.subject}
        | ({"until_s": event.end_ns / SECOND} if event.end_ns < NEVER else {})
        | {"is_fault": bool(event.effect.culprits or len(event.effect.corrupts))}
        for event in log.events
    )


def write_devices(table: TableWriter, field: Field, concentrator: Concentrator, bus_labels: pd.Index) -> None:
    counts = dict(zip(field.catalogue.pmus, zip(concentrator.late, concentrator.missing, strict=True), strict=True))
    for group in field.catalogue.groups:
        links, (late, missing) = group.fleet.links, counts.get(group, np.full((2, len(group.buses)), np.nan))
        columns = {"device": group.wiring.names, "bus": bus_labels[group.buses], "link": group.link}
        columns["measurements"] = np.bincount(group.measurement_device, minlength=len(group.buses))
        columns |= {"sent": links.sent, "lost": links.lost, "late": late, "missing": missing}
        table.add_frame(pd.DataFrame(columns))


def write_grid(tables: dict[str, TableWriter], grid: Grid, by_estimator: Mapping[str, pd.DataFrame]) -> None:
    """`by_estimator` holds the scorer's columns, by row of the bus table."""
    if (drawing := _drawings.get(grid.layout)) is None:
        branches = branch_table(net := grid.network.source)
        drawing = _drawings[grid.layout] = branches, element_table(net), bus_positions(net, branches)
    branches, elements, places = drawing
    tables["branches"].add_frame(branches)
    tables["elements"].add_frame(elements)
    for name, scores in by_estimator.items():
        tables["buses"].add_frame(places.assign(estimator=name).join(scores.reindex(places.index)))
