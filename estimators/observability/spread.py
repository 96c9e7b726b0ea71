"""How far the error of a critical measurement spreads. It leaves no residual, so it moves only what it alone decides."""

import numpy as np

from estimators.arrays import Bools, Ints
from estimators.model.rows import Readings
from estimators.observability.coverage import Coverage, Surveyor
from estimators.observability.modular import Gram
from estimators.observability.sites import informative


def pseudo_measured_nodes(surveyor: Surveyor, readings: Readings, coverage: Coverage) -> Bools:
    """The nodes whose voltage, counted from their island's reference, rests on a pseudo-measurement."""
    sites, reactive = surveyor.sites, surveyor.binding.rows.reactive
    rests = np.zeros(sites.nodes, bool)
    counted = informative(readings, surveyor.row_site) & coverage.usable
    angle_datum = np.where(coverage.by_voltage, sites.ground, coverage.reference)
    for problem, datum in ((~reactive, angle_datum[coverage.island]), (reactive, sites.ground)):
        if len(pseudo := surveyor.row_site[coverage.pseudo & problem]):
            measured = np.flatnonzero(sites.measured(surveyor.row_site[counted & problem]))
            moved: Ints = Gram(sites, measured).response(np.searchsorted(measured, pseudo))
            rests |= moved[: sites.nodes] != moved[datum]
    return rests & (coverage.island >= 0)
