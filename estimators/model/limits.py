"""The limits of the detection test, and the lead by which one explanation of the data beats another."""

from functools import lru_cache

import numpy as np
from scipy import special

# An explanation whose J is higher by less than this cannot be ruled out: noise puts the right one that far behind a
# wrong one 3 times in 1,000.
TIE_MARGIN = 9.0


@lru_cache(maxsize=1024)
def limits(freedom: int, tests: int, false_alarm_rate: float) -> tuple[float, float]:
    """The limits on J and on the largest of `tests` normalised residuals.

    Each gets half of the false-alarm rate. The residuals share their half equally, and each has two tails.
    """
    objective = special.chdtri(freedom, false_alarm_rate / 2) if freedom > 0 else np.inf
    return float(objective), float(-special.ndtri(false_alarm_rate / 4 / max(tests, 1)))
