"""Reads an exchange file as a grid, and holds its power flow against pypowsybl's."""

import warnings

import numpy as np
import pandas as pd

from harness.files.grids import load_grid
from harness.truth.power_flow import Solver
from tests import metering
from tests.independent import by_pypowsybl


def read(path, content=None):
    """The net and the notes."""
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        net = load_grid(str(path))
    return net, "\n".join(str(one.message) for one in caught)


def voltage(net):
    Solver().run(net)
    return pd.Series(metering.true_voltage(net), net.bus.index)


def assert_as_in_pypowsybl(net, network):
    theirs = by_pypowsybl(network, net)
    assert len(theirs) > 2
    np.testing.assert_allclose(voltage(net)[theirs.index], theirs, atol=1e-7)
