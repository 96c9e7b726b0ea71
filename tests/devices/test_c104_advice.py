"""What the manual says of a c104 master that declares only some points."""

import re
from pathlib import Path

import c104
import pytest

from devices.iec104.outstations import Outstations
from tests.devices.outstations import POINTS, NotingControls, scan
from tests.outside import eventually

MANUAL = Path(__file__).parents[2] / "docs" / "masters.md"


@pytest.mark.slow
@pytest.mark.parametrize("advised", [False, True])
def test_a_point_behind_an_undeclared_one_stays_at_zero_without_the_manuals_callback(advised):
    def note(connection: c104.Connection, message: c104.IncomingMessage, cause: c104.Umc) -> None:
        dropped.append((message.type, cause))

    with Outstations(POINTS, "127.0.0.1", 0, NotingControls(), 12) as rig:
        client, dropped = c104.Client(), []
        connection = client.add_connection("127.0.0.1", rig.port, init=c104.Init.MUTED)
        connection.on_unexpected_message(note)
        station = connection.add_station(1)
        second = station.add_point(2, c104.Type.M_ME_TF_1)
        if advised:
            exec(re.search(r"(?s)```python\n(def add.*?)```", MANUAL.read_text())[1], {"c104": c104, "client": client})
        client.start()
        try:
            eventually(lambda: connection.state == c104.ConnectionState.OPEN_MUTED)
            connection.unmute()
            eventually(lambda: connection.state == c104.ConnectionState.OPEN and connection.interrogation(1))
            eventually(lambda: station.get_point(1))
            rig.report(0, scan(1, 5))
            eventually(lambda: second.value or (c104.Type.M_ME_TF_1, c104.Umc.MISMATCHED_TYPE_ID) in dropped)
            assert second.value == (6 if advised else 0)
        finally:
            client.stop()
