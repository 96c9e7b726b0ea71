"""How often a diagnosis is right, wrong or misleading, on grids that its other benchmark does not use."""

from contextlib import suppress

import numpy as np
import pandas as pd

from tests.fault_trials import judge, plant
from tests.planted_faults import KINDS, OUTSIDE_KINDS, NoPlace
from tests.substations import GRIDS, MeteredGrid

_EACH, _PAIRS = 4, 24  # for each grid and plan
_DISCONNECTORS = 3  # times as many, since only two grids have them


def _trials():
    for number, (name, thin) in enumerate((name, thin) for name in GRIDS for thin in (False, True)):
        grid, random = MeteredGrid(name, thin), np.random.default_rng(number)
        singles = [(kind,) for kind in (*KINDS, *["disconnector_status"] * (_DISCONNECTORS - 1), *OUTSIDE_KINDS)]
        pairs = [tuple(random.choice(KINDS, 2, replace=False).tolist()) for _ in range(_PAIRS)]
        for seed, kinds in enumerate(singles * _EACH + pairs):
            with suppress(NoPlace):
                case = plant(grid, kinds, [number, seed])
                yield {"kind": kinds[0] if len(kinds) == 1 else "", "detectable": case.is_detectable} | judge(case)


def diagnoses():
    """Seeded faults on case24_ieee_rts, case30, case39, case57, CIGRE's medium-voltage grid and the node-breaker
    example_multivoltage, each with a full and a thin plan. The shares are of the detectable faults, as `causes` defines
    them; the counts are of all trials. The targets are 90 % named for each kind in the catalogue, and of all trials at
    most 2 % wrong and 0.5 % misleading."""
    trials = pd.DataFrame(_trials())
    groups = {f"`{kind}`": trials.kind == kind for kind in KINDS} | {"Two of those at once": trials.kind == ""}
    groups |= {f"Outside: `{kind}`": trials.kind == kind for kind in OUTSIDE_KINDS}
    yield "Fault", "Trials", "Detectable", "Named", "Named first", "Wrong", "Misleading"
    for name, chosen in groups.items():
        group, seen = trials[chosen], trials[chosen & trials.detectable]
        shares = (f"{seen[column].mean():.0%}" for column in ("named", "first"))
        yield name, len(group), len(seen), *shares, group.wrong.sum(), group.misleading.sum()
    totals = (f"{trials[column].sum()} ({trials[column].mean():.2%})" for column in ("wrong", "misleading"))
    yield "All", len(trials), trials.detectable.sum(), "", "", *totals


TABLES = [diagnoses]
