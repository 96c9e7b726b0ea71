"""What another federate's value means, given its unit."""

import math
import re
from typing import NamedTuple

from estimators import InvalidInput

_POWER = re.compile(r"([kKMG]?)(?i:W|VA|var)")  # a small m would be milli, which is more likely a slip for mega
_PER_MEGA = {"": 1e6, "k": 1e3, "K": 1e3, "M": 1.0, "G": 1e-3}
_NO_UNIT = ("", "1", "none", "any", "def")
_STATES = {"open": False, "closed": True, "false": False, "true": True}


class Published(NamedTuple):
    key: str
    value: list[float] | str  # text, if it is not plain numbers
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.key} was published as {repr(self.value)[:80]}" + f" in {self.unit[:40]}" * bool(self.unit)

    def power(self) -> list[float]:
        """In MW and Mvar. This and the others raise `InvalidInput`."""
        if isinstance(self.value, str) or len(self.value) != 2 or not all(map(math.isfinite, self.value)):
            raise InvalidInput("a load is two finite numbers, P and Q, or one complex number")
        if not (unit := _POWER.fullmatch("MW" if self.unit in _NO_UNIT else self.unit)):
            raise InvalidInput("a load's unit is W, VA or var, alone or after k, M or G")
        return [number / _PER_MEGA[unit[1]] for number in self.value]

    def is_closed(self) -> bool:
        if self.unit not in (*_NO_UNIT, "bool"):
            raise InvalidInput("a breaker has no unit")
        if isinstance(self.value, str) and (word := self.value.strip().lower()) in _STATES:
            return _STATES[word]
        if self.value not in ([0], [1]):
            raise InvalidInput("a breaker is 0 or 1, OPEN or CLOSED, or false or true")
        return self.value == [1]

    def estimate(self) -> list[float]:
        if isinstance(self.value, str):
            raise InvalidInput("an estimate is a vector of numbers")
        if self.unit not in (*_NO_UNIT, "pu"):
            raise InvalidInput("an estimate is in pu and degrees, and declares pu or no unit")
        return self.value
