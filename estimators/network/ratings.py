"""The current that each branch end may carry, as pandapower counts a loading."""

import numpy as np

from estimators.arrays import Floats
from estimators.network.model import NodalModel

# What converted cases hold in place of a rating: MATPOWER's 9900 MVA, and pandapower's 99,999 kA and 99.999 MVA.
_UNRATED_MVA, _UNRATED_KA, _UNRATED_TRAFO_MVA = 9899.0, 99_998.0, 99.999


def end_ratings_ka(network: NodalModel) -> Floats:
    """By branch end; NaN where the grid states none."""
    index, rating = network.ends.index, np.full(len(network.ends.bus), np.nan)
    tables, elements, sides = (index.get_level_values(level) for level in range(3))
    sides = sides.str[:-2] if network.phases and len(sides) else sides
    for table, side in set(zip(tables, sides, strict=True)):
        ends = np.flatnonzero((tables == table) & (sides == side))
        columns = [f"sn_{side}_mva", f"vn_{side}_kv", "sn_mva", "max_i_ka", "in_ka", "df", "parallel"]
        rows = network.source[table].reindex(index=elements[ends], columns=columns)
        winding_mva, winding_kv, mva, max_ka, switch_ka, derating, parallel = rows.to_numpy(float, na_value=np.nan).T
        if table in ("trafo", "trafo3w"):
            mva = mva if table == "trafo" else winding_mva
            max_ka = np.where(abs(mva - _UNRATED_TRAFO_MVA) < 1e-9, np.nan, mva) / (np.sqrt(3) * winding_kv)
        ka = switch_ka if table == "switch" else max_ka
        rating[ends] = ka * np.where(np.isnan(derating), 1, derating) * np.where(np.isnan(parallel), 1, parallel)
        stated_mva = mva if table == "trafo" else np.sqrt(3) * ka * network.bus_kv[network.ends.bus[ends]]
        rating[ends[(stated_mva >= _UNRATED_MVA) | (ka >= _UNRATED_KA)]] = np.nan
    return np.where(np.isfinite(rating) & (rating > 0), rating, np.nan)
