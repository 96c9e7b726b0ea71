"""Hypothesis testing identification: estimate the errors of all suspects together, and recover the significant ones."""

import numpy as np

from estimators.arrays import Bools
from estimators.bad_data.inquiry import Inquiry
from estimators.bad_data.suspects import MOST_SUSPECTS, Suspects

_CLASSICAL_SUSPECT_LIMIT = 5.0


def hti(inquiry: Inquiry, among: Bools | None = None) -> None:
    """A further round follows only if errors were hidden from the first."""
    while ranking := inquiry.ranked(_CLASSICAL_SUSPECT_LIMIT if inquiry.classical else inquiry.limit, among):
        suspects = Suspects(inquiry.residuals, inquiry.rows.unit)
        for row in ranking[:MOST_SUSPECTS]:
            suspects.add(row)
        if not (scores := significant(suspects, inquiry.limit, inquiry.classical)):
            return
        inquiry.convict(scores, suspects.errors())


def significant(suspects: Suspects, limit: float, classical: bool = False) -> dict[int, float]:
    """Acquit the weakest suspect until all that are left stand out. Returns their scores."""
    while suspects.members:
        evidence = suspects.evidence()
        margin = {
            row: score - (_classical_limit(gamma) if classical else limit) for row, (score, gamma) in evidence.items()
        }
        weakest = min(margin, key=margin.__getitem__)
        if margin[weakest] > 0:
            return {row: score for row, (score, _) in evidence.items()}
        suspects.members.remove(weakest)
    return {}


def _classical_limit(gamma: float) -> float:
    """Misses an error of 40 sigma once in a hundred times."""
    return float(np.clip((40 - 2.33 * np.sqrt(max(gamma - 1, 0))) / np.sqrt(gamma), 0, 3))
