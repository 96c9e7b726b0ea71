"""What the meters inside one node tell of the grid.

No voltage tells how a node's current divides among its loads and closed switches. So these local currents are
eliminated between the meters' readings and Kirchhoff's law for each busbar section. What remains are sums of readings
that equal sums of branch currents.
"""

import numpy as np

from estimators.arrays import Floats

_NOTHING = 1e-9  # all coefficients are whole numbers but for rounding


def balances(leaving: Floats, read: Floats, alone: bool = False) -> list[tuple[int, Floats, Floats]]:
    """`leaving` (sections, currents) counts the local currents out of each section, and `read` (meters, currents) those
    that each meter reads. With E the current from each section into its branches and shunts, leaving w + E = 0.

    Returns (k, a, c) with a . readings = c . E and a[k] = 1, for each meter k that the earlier ones determine. With
    `alone`, only for those that need no other.
    """
    (sections, currents), meters = leaving.shape, len(read)
    relations = np.block(
        [
            [leaving, np.zeros((sections, meters)), -np.eye(sections)],
            [-read, np.eye(meters), np.zeros((meters, sections))],
        ]
    )
    pivots: list[tuple[int, Floats]] = []
    found = []
    for meter, relation in enumerate(relations, -sections):
        for column, pivot in pivots:
            relation -= relation[column] * pivot
        relation[abs(relation) < _NOTHING] = 0.0
        if len(unknown := np.flatnonzero(relation[:currents])):
            if meter < 0 or not alone:
                pivots.append((unknown[0], relation / relation[unknown[0]]))
        elif meter >= 0:
            found.append((meter, relation[currents : currents + meters], relation[currents + meters :]))
    return found


def decorrelated(found: list[tuple[int, Floats, Floats]], std_dev: Floats) -> list[tuple[int, Floats, Floats]]:
    """Sums that share a meter share its error. Gram-Schmidt gives equivalent sums with independent errors."""
    variance, done = std_dev**2, list[tuple[int, Floats, Floats]]()
    for meter, readings, currents in found:
        for _, earlier, earlier_currents in done:
            if share := (readings * variance) @ earlier / ((earlier * variance) @ earlier):
                readings, currents = readings - share * earlier, currents - share * earlier_currents
        done.append((meter, readings, currents))
    return done
