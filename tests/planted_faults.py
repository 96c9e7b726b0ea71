"""The kinds of fault that can be planted on a metered grid, each in a seeded place."""

from dataclasses import dataclass, field

import numpy as np
import pandapower as pp

_TURN = np.exp(2j * np.pi / 3)
EARLIER_LOADS = (0.85, 0.92)  # of the snapshots before a frozen one


class NoPlace(Exception):
    """The grid has nowhere for this kind of fault."""


@dataclass
class Fault:
    """What a right diagnosis says: the cause, and one of the elements or else some of the measurements."""

    cause: str  # empty for a fault outside the catalogue
    elements: tuple = ()
    measurements: tuple = ()

    def is_named_by(self, diagnosis):
        if not self.cause:
            bad_value = diagnosis.cause == "gross_error" and np.isin(diagnosis.measurements, self.measurements).any()
            return diagnosis.cause == "unexplained" or bool(bad_value)
        if diagnosis.cause != self.cause:
            return False
        if self.elements:
            return diagnosis.element in self.elements
        return bool(np.isin(diagnosis.measurements, self.measurements).mean() > 0.5 * (self.cause == "point_swap"))


@dataclass
class Planting:
    """Each method plants one kind of fault: in the true grid, in the estimator's, or on the way of the values."""

    grid: object
    random: np.random.Generator
    true_changes: list = field(default_factory=list)
    model_changes: list = field(default_factory=list)
    corruptions: list = field(default_factory=list)
    frozen: list = field(default_factory=list)

    def _one(self, frame):
        if not len(frame):
            raise NoPlace
        return frame.iloc[self.random.integers(len(frame))]

    def _sign(self):
        return self.random.choice([-1, 1])

    def _transformer(self, among=True):
        """Its name, whether it is a VT, and the measurements behind it."""
        table = self.grid.table
        row = self._one(table[np.ones(len(table), bool) & among].drop_duplicates(["point", "is_voltage"]))
        if row.is_voltage:
            fed = (table.prefix == row.prefix) & (table.bus == row.bus) & (table.measurement_type != "i_phasor")
        else:
            fed = (table.point == row.point) & ~table.is_voltage
        return f"{row.point}/{'vt' if row.is_voltage else 'ct'}", row.is_voltage, np.flatnonzero(fed)

    def _multiply(self, fed, factor, is_vt, keeps_magnitude=False):
        kind = self.grid.table.measurement_type.to_numpy()[fed]

        def corrupt(values):
            p, q = fed[kind == "p"], fed[kind == "q"]
            power = (values[p] + 1j * values[q]) * (factor if is_vt else np.conj(factor))
            values[fed] *= np.where(kind == "v", 1 if keeps_magnitude else abs(factor), factor)
            values[p], values[q] = power.real, power.imag

        self.corruptions.append(corrupt)

    def _exchange(self, first, second):
        def corrupt(values):
            values[[*first, *second]] = values[[*second, *first]]

        self.corruptions.append(corrupt)
        return (*first, *second)

    def _change(self, changes, table, element, **cells):
        def change(net):
            for column, value in cells.items():
                net[table][column] = net[table][column].astype(bool if isinstance(value, bool) else float)
                net[table].at[element, column] = value

        changes.append(change)
        return (f"{table}/{element}",)

    def _status(self, table, elements):
        """Either the grid or its model changes, so both ways of being wrong occur."""
        row, column = self._one(elements), "closed" if table == "switch" else "in_service"
        changes = self.true_changes if self.random.random() < 0.5 else self.model_changes
        return Fault("wrong_status", self._change(changes, table, row.name, **{column: not row[column]}))

    def _branch(self):
        net = self.grid.net
        return "line" if self.random.random() < len(net.line) / (len(net.line) + len(net.trafo)) else "trafo"

    def _switches(self, kinds, disconnector):
        switches = self.grid.net.switch
        return switches[switches.et.isin(kinds) & ((switches.type == "DS") == disconnector)]

    def branch_status(self):
        return self._status(table := self._branch(), self.grid.net[table])

    def breaker_status(self):
        return self._status("switch", self._switches(["l", "t"], False))

    def coupler_status(self):
        return self._status("switch", self._switches(["b"], False))

    def disconnector_status(self):
        return self._status("switch", self._switches(["b"], True))

    def wrong_tap(self):
        row = self._one(self.grid.net.trafo.query("tap_changer_type == 'Ratio'"))
        steps = self._sign() * self.random.integers(1, 3)
        return Fault("wrong_tap", self._change(self.true_changes, "trafo", row.name, tap_pos=row.tap_pos + steps))

    def parameter_error(self):
        row, factor = self._one(self.grid.net[table := self._branch()]), self.random.choice([0.7, 1.5])
        columns = ["r_ohm_per_km", "x_ohm_per_km"] if table == "line" else ["vkr_percent", "vk_percent"]
        return Fault("parameter_error", self._change(self.model_changes, table, row.name, **row[columns] * factor))

    def false_zero_injection(self):
        network, table = self.grid.network, self.grid.table
        bus = self._one(self.grid.net.bus[network.at_buses(network.passive, False)]).name
        fused = network.bus_index[network.bus_node == network.bus_node[network.bus_index.get_loc(bus)]]
        level = self.grid.net.bus.vn_kv[table.bus].to_numpy() == self.grid.net.bus.vn_kv[bus]
        mva = self.random.uniform(10, 40) * np.median(
            self.grid.measurements.std_dev[level & (table.measurement_type == "p")]
        )
        self.true_changes.append(lambda net: pp.create_load(net, bus, 0.96 * mva, 0.28 * mva))
        return Fault("false_zero_injection", tuple(f"bus/{one}" for one in fused))

    def gps_spoof(self):
        table = self.grid.table
        bus, seconds = self._one(table.query("is_pmu and is_voltage")).bus, self.random.uniform(100e-6, 500e-6)
        turn = np.exp(2j * np.pi * self.grid.net.f_hz * seconds * self._sign())
        self._multiply(np.flatnonzero(table.is_pmu & (table.bus == bus)), turn, True)
        return Fault("gps_spoof", (f"pmu/{bus}",))

    def ratio_error(self):
        name, is_vt, fed = self._transformer()
        self._multiply(fed, 1 + self._sign() * self.random.uniform(0.05, 0.2), is_vt)
        return Fault("ratio_error", (name,))

    def reversed_polarity(self):
        name, is_vt, fed = self._transformer()
        self._multiply(fed, -1, is_vt)
        return Fault("reversed_polarity", (name,))

    def rotated_phases(self):
        name, is_vt, fed = self._transformer()
        self._multiply(fed, _TURN ** self._sign(), is_vt)
        return Fault("phase_swap", (name,))

    def swapped_phases(self):
        name, is_vt, fed = self._transformer()
        self._multiply(fed, 0, is_vt, keeps_magnitude=True)
        return Fault("phase_swap", (name,))

    def pq_swap(self):
        table = self.grid.table
        p = self._one(table.query("measurement_type == 'p'")).name
        return Fault("pq_swap", (), self._exchange([p], [p + 1]))

    def point_swap(self):
        """Two flows of one RTU, with P and Q or with P alone."""
        flows = self.grid.table.query("measurement_type == 'p' and element_type != 'bus'")
        first = self._one(flows[flows.bus.duplicated(keep=False)])
        second = self._one(flows[flows.bus == first.bus].drop(first.name))
        both = np.arange(1 + (self.random.random() < 0.7))
        return Fault("point_swap", (), self._exchange(first.name + both, second.name + both))

    def stuck(self):
        """One value, one point or a whole RTU keeps what it read at 85 % of the load."""
        table = self.grid.table
        row = self._one(table[~table.is_pmu])
        choices = (table.index == row.name, (table.point == row.point) & (table.is_voltage == row.is_voltage))
        frozen = np.flatnonzero([*choices, (table.bus == row.bus) & ~table.is_pmu][self.random.integers(3)])
        self.frozen += frozen.tolist()
        return Fault("stuck", (), tuple(frozen))

    def gross_error(self):
        position, sigmas = self._one(self.grid.table).name, self._sign() * self.random.uniform(10, 50)

        def corrupt(values):
            along = np.exp(1j * np.angle(values[position])) if self.grid.table.is_pmu[position] else 1
            values[position] += sigmas * self.grid.measurements.std_dev[position] * along

        self.corruptions.append(corrupt)
        return Fault("gross_error", (), (position,))

    def wrong_charging(self):
        row = self._one(self.grid.net.line.query("c_nf_per_km > 0"))
        return Fault(
            "parameter_error",
            self._change(
                self.model_changes, "line", row.name, c_nf_per_km=row.c_nf_per_km * self.random.choice([0, 4])
            ),
        )

    def wrong_resistance(self):
        row = self._one(self.grid.net.line)
        return Fault(
            "parameter_error", self._change(self.model_changes, "line", row.name, r_ohm_per_km=row.r_ohm_per_km * 4)
        )

    def wrong_phase_shift(self):
        row = self._one(self.grid.net.trafo)
        return Fault(
            "parameter_error",
            self._change(self.model_changes, "trafo", row.name, shift_degree=row.shift_degree + 3 * self._sign()),
        )

    def phase_error(self):
        name, is_vt, fed = self._transformer()
        self._multiply(fed, np.exp(1j * np.radians(self.random.uniform(5, 15)) * self._sign()), is_vt)
        return Fault("phase_error", (name,))

    def _rtu(self):
        table = self.grid.table
        return np.flatnonzero((table.bus == self._one(table[~table.is_pmu]).bus) & ~table.is_pmu)

    def reversed_q(self):
        """An RTU counts reactive power the other way."""
        table = self.grid.table
        powers = table[table.measurement_type == "q"]
        bus = self._one(powers[powers.bus.duplicated()]).bus
        self.corruptions.append(lambda values: np.negative.at(values, np.array(powers.index[powers.bus == bus])))
        return Fault("reversed_polarity", (f"rtu/{bus}/q",))

    # No hypothesis describes these.

    def _unswitched_line(self):
        net = self.grid.net
        return self._one(net.line[~net.line.index.isin(net.switch.element[net.switch.et == "l"])])

    def line_to_another_bus(self):
        net, row = self.grid.net, self._unswitched_line()
        bus = self._one(net.line[(net.line.from_bus == row.to_bus) & (net.line.to_bus != row.from_bus)]).to_bus

        def change(net):
            net.line.at[row.name, "to_bus"] = bus

        self.true_changes.append(change)
        return Fault("")

    def unknown_line(self):
        """A line that the model lacks joins the far ends of two others."""
        net, row = self.grid.net, self._one(self.grid.net.line)
        bus = self._one(net.line[(net.line.from_bus == row.to_bus) & (net.line.to_bus != row.from_bus)]).to_bus
        figures = (2 * row.length_km, row.r_ohm_per_km, row.x_ohm_per_km, 0, row.max_i_ka)
        self.true_changes.append(lambda net: pp.create_line_from_parameters(net, row.from_bus, bus, *figures))
        return Fault("")

    def load_along_a_line(self):
        """As the line's losses: a conductance that takes a fifth of its flow."""
        net = self.grid.net
        row = self._one(net.line)
        siemens = 0.2 * abs(net.res_line.p_from_mw[row.name]) / net.bus.vn_kv[row.from_bus] ** 2
        self._change(self.true_changes, "line", row.name, g_us_per_km=1e6 * siemens / row.length_km)
        return Fault("")

    def converter_offset(self):
        fed, sigmas = self._rtu(), self._sign() * self.random.uniform(10, 30)
        self.corruptions.append(lambda values: np.add.at(values, fed, sigmas * self.grid.measurements.std_dev[fed]))
        return Fault("", (), tuple(fed))

    def noisy_device(self):
        fed = self._rtu()
        noise = 15 * self.random.standard_normal(len(fed)) * self.grid.measurements.std_dev[fed]
        self.corruptions.append(lambda values: np.add.at(values, fed, noise))
        return Fault("", (), tuple(fed))

    def old_scan(self):
        """An RTU's values are those of 85 % of the load, and no earlier snapshot shows that."""
        fed, old = self._rtu(), self.grid.values_on(self.grid.at_load(EARLIER_LOADS[0]))
        self.corruptions.append(lambda values: np.put(values, fed, old[fed]))
        return Fault("", (), tuple(fed))

    def crosstalk(self):
        """A CT's secondary also carries a third of its neighbour's current."""
        flows = self.grid.table.query("measurement_type == 'p' and element_type != 'bus'")
        first = self._one(flows[flows.bus.duplicated(keep=False)])
        fed, other = (
            one.name + np.arange(2) for one in (first, self._one(flows[flows.bus == first.bus].drop(first.name)))
        )
        self.corruptions.append(lambda values: np.add.at(values, fed, values[other] / 3))
        return Fault("", (), tuple(fed))


SWITCH_KINDS = ("branch_status", "breaker_status", "coupler_status", "disconnector_status")
KINDS = (
    *(*SWITCH_KINDS, "wrong_tap", "parameter_error", "false_zero_injection", "gps_spoof", "ratio_error"),
    *("reversed_polarity", "rotated_phases", "swapped_phases", "pq_swap", "point_swap", "stuck", "gross_error"),
    *("wrong_charging", "wrong_resistance", "wrong_phase_shift", "phase_error", "reversed_q"),
)
OUTSIDE_KINDS = (
    "line_to_another_bus",
    "unknown_line",
    "load_along_a_line",
    "converter_offset",
    "noisy_device",
    "old_scan",
    "crosstalk",
)
