"""One power flow, as the phasor at every point."""

from typing import Any

import numpy as np
import pandapower as pp

from devices.grid import Complexes
from harness.files.grids import quiet_pandapower
from harness.truth.layout import Layout

_NO_RECYCLING = ("dcline", "xward", "svc", "tcsc", "ssc", "vsc")  # pandapower rebuilds these only in a full run


class PowerFlowFailed(RuntimeError):
    pass


class PowerFlow:
    def __init__(self, net: Any, layout: Layout) -> None:
        self._net, self._layout = net, layout
        self._recyclable = not any(len(net[table]) for table in _NO_RECYCLING) and not net.user_pf_options
        self._ends = [
            (table, side, ends.index.to_numpy(), net[table].index.get_indexer(ends.element))
            for (table, side), ends in layout.ends.groupby(["element_type", "side"])
        ]

    def solve(self, same_topology: bool) -> Complexes:
        """Voltages in pu and currents in kA; zero where dead."""
        net, layout = self._net, self._layout
        recycle = {"bus_pq": True, "gen": True, "trafo": False} if same_topology and self._recyclable else None
        try:
            with quiet_pandapower(), np.errstate(all="ignore"):
                # numba would cost seconds of compiling in each process, and saves milliseconds.
                pp.runpp(net, numba=False, max_iteration=30, recycle=recycle, calculate_voltage_angles=True)
        except pp.LoadflowNotConverged:
            raise PowerFlowFailed("the power flow does not converge") from None
        except Exception as error:  # such as a UserWarning raised when the last slack is gone
            raise PowerFlowFailed(f"the power flow fails: {error}") from None

        bus = net.res_bus.reindex(layout.bus_index)
        voltage = np.nan_to_num(bus.vm_pu.to_numpy() * np.exp(1j * np.radians(bus.va_degree.to_numpy())))
        into_ends = np.zeros(len(layout.ends), complex)
        for table, side, ends, positions in self._ends:
            result = net[f"res_{table}"].reindex(net[table].index)
            into_ends[ends] = (result[f"p_{side}_mw"].to_numpy() + 1j * result[f"q_{side}_mvar"].to_numpy())[positions]
        power = np.nan_to_num(np.concatenate([bus.p_mw.to_numpy() + 1j * bus.q_mvar.to_numpy(), into_ends]))
        kv = (np.sqrt(3) * layout.bus_kv * voltage)[layout.point_bus[layout.buses :]]
        return np.concatenate([voltage, np.divide(power, kv, out=np.zeros_like(power), where=kv != 0).conj()])
