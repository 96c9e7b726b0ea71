"""Inverse-time overcurrent curves: t = dial (a / (M^p - 1) + b), at M times the pickup current."""

from typing import NamedTuple

from devices.grid import Floats


class Curve(NamedTuple):
    a: float
    b: float
    p: float

    def seconds(self, multiple: Floats, dial: float) -> Floats:
        return dial * (self.a / (multiple**self.p - 1) + self.b)


# IEC 60255-151 and IEEE C37.112.
CURVES = {
    "iec_standard_inverse": Curve(0.14, 0, 0.02),
    "iec_very_inverse": Curve(13.5, 0, 1),
    "iec_extremely_inverse": Curve(80, 0, 2),
    "iec_long_time_inverse": Curve(120, 0, 1),
    "ieee_moderately_inverse": Curve(0.0515, 0.114, 0.02),
    "ieee_very_inverse": Curve(19.61, 0.491, 2),
    "ieee_extremely_inverse": Curve(28.2, 0.1217, 2),
}
