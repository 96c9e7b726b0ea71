"""A HELICS federation on loopback: a broker, the rig, and a federate that sets a load, opens a line and estimates."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import helics
import numpy as np
import pandapower.networks
import pandas as pd

import gridrig

END_S, OPENS_AT_S = 12, 6.5
PARTS = ("layout", "snapshot", "real", "std_dev", "status")


def estimate(net, layout, inputs):
    """The answer to the latest snapshot."""
    (number, _), values, std_dev, status = (helics.helicsInputGetVector(inputs[part]) for part in PARTS[1:])
    reported = dict(zip(layout["status"], status, strict=True))
    net.line["in_service"] = [reported[f"line/{line}"] == 1 for line in net.line.index]
    table = pd.DataFrame(layout["measurements"]).assign(value=values, std_dev=std_dev)
    measurements = gridrig.Measurements.from_table(table, include_shunts=True)
    found = gridrig.Estimator(gridrig.Network.from_pandapower(net)).estimate(measurements)
    return [number, float(found.consistent), *abs(found.voltage), *np.angle(found.voltage, deg=True)]


def run_town(port):
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreInitString(
        info, f"--federates=1 --broker_address=tcp://127.0.0.1 --broker_port={port}"
    )
    town = helics.helicsCreateValueFederate("town", info)
    power = helics.helicsFederateRegisterTypePublication(town, "power", "complex")
    breaker = helics.helicsFederateRegisterTypePublication(town, "breaker", "bool")
    answer = helics.helicsFederateRegisterTypePublication(town, "estimate", "double_vector")
    inputs = {part: helics.helicsFederateRegisterSubscription(town, f"gridrig/theirs/{part}") for part in PARTS}
    magnitudes = helics.helicsFederateRegisterSubscription(town, "gridrig/ours/vm_pu")
    helics.helicsFederateEnterExecutingMode(town)
    layout, net = json.loads(helics.helicsInputGetString(inputs["layout"])), pandapower.networks.case14()

    for due_s in [*np.arange(0.5, END_S), END_S]:
        now_s = -1
        while now_s < due_s:  # a snapshot wakes it early
            now_s = helics.helicsFederateRequestTime(town, due_s)
            if helics.helicsInputIsUpdated(inputs["snapshot"]):
                helics.helicsPublicationPublishVector(answer, estimate(net, layout, inputs))
        print(
            f"At {now_s:4.1f} s the rig's estimate has {helics.helicsInputGetVector(magnitudes)[13]:.4f} pu at bus 13"
        )
        helics.helicsPublicationPublishComplex(power, complex(15 + now_s, 5))
        helics.helicsPublicationPublishBoolean(breaker, now_s < OPENS_AT_S)
    helics.helicsFederateDisconnect(town)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=23404, help="the broker's; HELICS also takes some above it")
    parser.add_argument("--out", default="gridrig-out")
    options = parser.parse_args()
    broker = helics.helicsCreateBroker(
        "zmq", "", f"--federates=2 --local_interface=tcp://127.0.0.1 --port={options.port}"
    )
    command = ["federate", Path(__file__).with_suffix(".scenario.yaml"), "--broker", f"127.0.0.1:{options.port}"]
    with subprocess.Popen([sys.executable, "-m", "harness", *command, "--allow-control", "--out", options.out]) as rig:
        try:
            run_town(options.port)
            return rig.wait()
        finally:
            rig.kill()
            helics.helicsBrokerDisconnect(broker)


if __name__ == "__main__":
    sys.exit(main())
