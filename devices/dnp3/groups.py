"""Where each kind of point stands in DNP3. The point list needs this without py1815."""

from devices.telecontrol import BREAKER, BREAKER_COMMAND, MEASUREMENT, TAP, TAP_COMMAND

BINARY_INPUT, BINARY_OUTPUT, ANALOG_INPUT = 1, 10, 30
GROUPS = {
    MEASUREMENT: ANALOG_INPUT,
    BREAKER: BINARY_INPUT,
    TAP: ANALOG_INPUT,
    BREAKER_COMMAND: BINARY_OUTPUT,
    TAP_COMMAND: BINARY_OUTPUT,
}
GROUP_NAMES = {BINARY_INPUT: "binary_input", BINARY_OUTPUT: "binary_output", ANALOG_INPUT: "analog_input"}
LAST_ADDRESS = 65_519
