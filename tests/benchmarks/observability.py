"""Observability analysis on the largest grid."""

import numpy as np

from estimators import Measurements, Network, analyse_observability
from tests import metering
from tests.benchmarks.measuring import medians


def thin_plan():
    """case9241pegase with 1.3 active measurements a bus at random places, half of them injections, as many reactive
    ones, and no zero injections. Each time includes preparing the plan. The targets are 5 s and 30 s."""
    net, random = metering.solved("case9241pegase"), np.random.default_rng(0)
    network, full = Network.from_pandapower(net), metering.scada(net, idle=True)
    active, each = full[full.measurement_type == "p"], round(0.65 * len(net.bus))
    active = metering.join(
        *(kind.sample(each, random_state=random) for _, kind in active.groupby(active.element_type == "bus"))
    )
    voltages = full[full.measurement_type == "v"].sample(100, random_state=random)
    measurements = Measurements.from_table(
        metering.join(active, active.assign(measurement_type="q"), voltages), zero_injection=None
    )

    def counts(*names):
        plan = analyse_observability(network, measurements)
        return ", ".join(f"{len(getattr(plan, name)):,} {name.replace('_', ' ')}" for name in names)

    yield "Work", "Found", "Time (s)"
    for work, names in (
        ("Islands and critical measurements", ["islands", "critical"]),
        ("Critical sets", ["critical_sets"]),
    ):
        yield work, counts(*names), f"{medians(lambda names=names: counts(*names), rounds=3)[0]:.2f}"


TABLES = [thin_plan]
