"""The geometric test: the residual vector must lie nearly in the space that the suspects' errors span.

The cosine of the angle between them is given by cos^2 = r_s' Omega_ss^-1 r_s / J.
"""

import numpy as np

from estimators.arrays import Bools
from estimators.bad_data.hti import significant
from estimators.bad_data.inquiry import Inquiry
from estimators.bad_data.residuals import Residuals, limits
from estimators.bad_data.suspects import MOST_SUSPECTS, Suspects
from estimators.methods.decoupled import Decoupled

_CLASSICAL_COSINE = 0.9  # which only an error above 2 sqrt(degrees of freedom) sigma reaches
_WIDEST = 2.0  # the normalised residual down to which the suspects are widened


def geometric(inquiry: Inquiry) -> None:
    """One re-estimate in all."""
    rows, method, test = (
        inquiry.rows,
        inquiry.snapshot.method,
        inquiry.residuals.detection(inquiry.snapshot.false_alarm_rate),
    )
    if test.objective <= test.objective_limit and not inquiry.ranked(inquiry.limit):
        return
    suspects = Suspects(inquiry.residuals, rows.unit)
    if isinstance(method, Decoupled):
        halves = Residuals(inquiry.snapshot.problem, inquiry.solution, method.decoupled_point(inquiry.solution))
        nominated = set()
        for name, side in (("active", ~rows.reactive), ("reactive", rows.reactive)):
            nominated.update(_explain(inquiry, Suspects(halves, lambda row: [row]), halves, side, name))
        # A base angle mixes P and Q, so either of a nominated pair may be the bad one.
        either = {rows.unit(row)[0] for turned in nominated for row in (turned, method.partner_of(turned))}
        for row in sorted(either, key=lambda row: (-inquiry.residuals.score[row], row)):
            suspects.add(row)
        scores = significant(suspects, inquiry.limit)
    else:
        _explain(inquiry, suspects, inquiry.residuals, np.ones(len(rows), bool), "whole")
        scores = {row: score for row, (score, _) in suspects.evidence().items()} if suspects.members else {}
    if scores:
        inquiry.convict(scores, suspects.errors())


def _explain(inquiry: Inquiry, suspects: Suspects, residuals: Residuals, side: Bools, name: str) -> list[int]:
    """Widen the suspects until they explain the error, then drop each whose absence leaves it explained.

    On a large grid J forgives a sizeable error, so a suspect that stands out by itself stays too.
    """
    objective, freedom = (
        residuals.multiplier[side] @ residuals.residual[side],
        round(float(residuals.redundancy @ side)),
    )

    def explains(without: int | None = None) -> bool:
        explained, count = suspects.explained(without), len(suspects.members) - (without is not None)
        if inquiry.classical:
            return bool(explained >= _CLASSICAL_COSINE**2 * objective)
        return bool(objective - explained <= limits(freedom - count, 1, inquiry.snapshot.false_alarm_rate)[0])

    score, limit = residuals.score * (side & inquiry.open), inquiry.limit
    for row in np.argsort(-score, kind="stable")[:MOST_SUSPECTS].tolist():
        if score[row] <= limit and (score[row] <= _WIDEST or explains()):
            break
        suspects.add(row)
    inquiry.findings.suspects.update(suspects.members)
    explained = explains()
    while suspects.members:
        evidence = suspects.evidence()
        weakest = min(evidence, key=evidence.__getitem__)
        if (explained and not explains(weakest)) or (evidence[weakest][0] > limit and not inquiry.classical):
            break
        suspects.members.remove(weakest)
    inquiry.findings.cosines[name] = float(np.sqrt(suspects.explained() / objective)) if objective > 0 else 0.0
    return suspects.members
