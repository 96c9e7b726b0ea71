"""An estimator in a process of its own. It reads the rig's PMUs, and answers with voltages that the rig then judges.

    python external_estimator.py &
    gridrig serve external.scenario.yaml --wait

Any program that speaks C37.118 can take its place. This one borrows gridrig's codec and its linear estimator.
"""

import argparse

import numpy as np
import pandapower.networks
import pandas as pd

from devices.c37118 import Client, Configuration, Data, Phasor, Server, Station
from estimators import Estimator, Measurements, Network, NotConverged, Unobservable

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rig-port", type=int, default=4712)
parser.add_argument("--own-port", type=int, default=4800)
parser.add_argument("--for-s", type=float, default=120)
arguments = parser.parse_args()

net = pandapower.networks.case14()
estimator = Estimator(Network.from_pandapower(net), "linear")
volts = 1e3 * net.bus.vn_kv / np.sqrt(3)  # on the wire, a voltage is in volts to ground


def plan_of(configuration):
    """The rig names its channels like bus/5/v and line/3/from/i. Also returns what turns them into pu and kA."""
    rows = []
    for channel in (phasor for station in configuration.stations for phasor in station.phasors):
        table, element, *side, quantity = channel.name.split("/")
        scale = 1e-3 if channel.is_current else 1 / volts[int(element)]
        rows.append((f"{quantity}_phasor", table, int(element), "".join(side), scale))
    table = pd.DataFrame(rows, columns=["measurement_type", "element_type", "element", "side", "scale"])
    return Measurements.from_table(table.assign(value=1.0, std_dev=1.0)), table.scale.to_numpy()


answers = Configuration(1, [Station("estimate", 1, [Phasor(f"bus/{bus}/v") for bus in net.bus.index])], rate=30)
with Server([answers], arguments.own_port) as server:
    print(f"Answering on port {server.port}", flush=True)
    known = None
    for frame in Client("127.0.0.1", arguments.rig_port, for_s=arguments.for_s):
        if frame.configuration is not known:
            known, (plan, scale) = frame.configuration, plan_of(frame.configuration)
        values = frame.phasors * scale
        try:
            voltage = estimator.estimate(plan.with_values(values, 0.003 * abs(values) + 1e-5)).voltage
        except (Unobservable, NotConverged):
            continue
        server.send(Data.of(answers, frame.stamp, voltage * volts))  # the stamp says which instant it describes
