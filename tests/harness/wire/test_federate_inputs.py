"""Another federate's values and units, as HELICS itself hands them over."""

import helics
import pytest

from estimators import InvalidInput
from harness.wire.federate_inputs import Published
from harness.wire.helics_federate import published_on

LOADS = [
    ("complex", "", 20 + 5j, [20, 5]),
    ("complex", "kW", 20 + 5j, [0.02, 0.005]),
    ("complex", "MVA", 20 + 0j, [20, 0]),
    ("double_vector", "VA", [2e7, 5e6], [20, 5]),
    ("string", "kVA", "+2e4+0j", [20, 0]),
    ("", "GW", [0.02, 0.005], [20, 5]),
]
BREAKERS = [
    ("string", "", "CLOSED", True),
    ("string", "", "Open", False),
    ("string", "", "1", True),
    ("int", "", 0, False),
]
REFUSED = [
    ("complex", "A", 20 + 5j, (Published.power, "in A")),
    ("complex", "mW", 20 + 5j, (Published.power, "in mW")),
    ("string", "", "20+5j kVA", (Published.power, "as '20+5j kVA'")),
    ("string", "", "ajar", (Published.is_closed, "as 'ajar'")),
    ("int", "kW", 1, (Published.is_closed, "in kW")),
    ("string", "", "[1,x]", (Published.estimate, "as '[1,x]'")),
    ("double_vector", "kV", [1.0, 1.0], (Published.estimate, "in kV")),
]
PUBLISH = {complex: "Complex", list: "Vector", str: "String", int: "Integer"}


@pytest.fixture(scope="module")
def heard():
    info, cases = helics.helicsCreateFederateInfo(), LOADS + BREAKERS + REFUSED
    helics.helicsFederateInfoSetCoreTypeFromString(info, "inproc")
    helics.helicsFederateInfoSetCoreInitString(info, "--autobroker")
    federate, ends = helics.helicsCreateValueFederate("town", info), []
    for number, (kind, unit, _, _) in enumerate(cases):
        publication = helics.helicsFederateRegisterGlobalTypePublication(federate, f"key {number}", kind, unit)
        handle = helics.helicsFederateRegisterInput(federate, f"input {number}", helics.HELICS_DATA_TYPE_ANY)
        helics.helicsInputAddTarget(handle, f"key {number}")
        ends.append((publication, handle))
    helics.helicsFederateEnterExecutingMode(federate)
    for (publication, _), (_, _, value, _) in zip(ends, cases, strict=True):
        getattr(helics, f"helicsPublicationPublish{PUBLISH[type(value)]}")(publication, value)
    helics.helicsFederateRequestTime(federate, 1)
    found = {repr(case): published_on(handle, "key") for case, (_, handle) in zip(cases, ends, strict=True)}
    helics.helicsFederateDisconnect(federate)
    return lambda case: found[repr(case)]


@pytest.mark.parametrize("case", LOADS)
def test_a_load_is_converted_from_its_unit(heard, case):
    assert heard(case).power() == pytest.approx(case[-1])


@pytest.mark.parametrize("case", BREAKERS)
def test_a_breaker_is_a_number_or_a_word(heard, case):
    assert heard(case).is_closed() is case[-1]


@pytest.mark.parametrize("case", REFUSED)
def test_anything_else_is_refused_and_quoted_as_it_was_published(heard, case):
    read, quotation = case[-1]
    with pytest.raises(InvalidInput):
        read(heard(case))
    assert str(heard(case)).endswith(quotation)
