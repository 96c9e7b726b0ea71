"""Where several meters could take one place, the best binding depends on the snapshot."""

from dataclasses import replace

import numpy as np

from estimators.measurements import Measurements
from estimators.measurements.table import Plan
from estimators.model.binding import Binding


def variant_for(measurements: Measurements, binding: Binding) -> tuple[bytes, Plan] | None:
    """The plan to bind for this snapshot, with what tells it from the other variants. None if `binding` serves.

    A meter without a value gives way to its backup. A sigma that has moved counts as the stated one times a power of
    two, which leaves the sums nearly independent and spares most snapshots a new binding.
    """
    plan, channels = measurements.plan, binding.channels
    if not (groups := [*channels.entangled, *channels.interchangeable]):
        return None
    std_dev, missing = plan.stated_std_dev.copy(), np.isnan(measurements.values)
    for meters in channels.entangled:
        present = meters[~missing[meters]]
        stated = np.where(np.isfinite(std_dev[present]) & (std_dev[present] > 0), std_dev[present], 1.0)
        std_dev[present] = stated * np.exp2(np.round(np.log2(measurements.std_dev[present] / stated)))
    for meters in groups:
        if not missing[meters].all():
            std_dev[meters[missing[meters]]] = np.inf
    key, bound = (sigmas[np.concatenate(groups)].tobytes() for sigmas in (std_dev, binding.plan.stated_std_dev))
    return None if key == bound else (key, replace(plan, stated_std_dev=std_dev))
