"""The geometric test: the residual vector must lie nearly in the space that the suspects' errors span.

The cosine of the angle between them is given by cos^2 = r_s' Omega_ss^-1 r_s / J.
"""

import numpy as np

from estimators.arrays import Bools
from estimators.bad_data.hti import significant
from estimators.bad_data.processor import BadDataProcessor
from estimators.bad_data.residuals import Residuals
from estimators.bad_data.suspects import MOST_SUSPECTS, Suspects
from estimators.methods.decoupled import Decoupled
from estimators.model.limits import limits

# The classical rule accepts the suspects at this cosine. It takes an error above 2 sqrt(degrees of freedom) sigma.
_CLASSICAL_COSINE = 0.9
# While the error is unexplained, suspects are added down to this normalised residual. Below it lies 95 % of all noise.
_LEAST_SUSPECT_SCORE = 2.0


def geometric(processor: BadDataProcessor) -> None:
    """Finds all the bad rows from one estimate's residuals, and so estimates again only once."""
    rows, method, test = (
        processor.rows,
        processor.snapshot.method,
        processor.residuals.detection(processor.snapshot.false_alarm_rate),
    )
    if test.objective <= test.objective_limit and not processor.ranked(processor.limit):
        return
    suspects = Suspects(processor.residuals, rows.unit)
    if isinstance(method, Decoupled) and method.has_subproblems:
        decoupled = Residuals(
            processor.snapshot.problem, processor.solution, method.decoupled_point(processor.solution)
        )
        nominated = set()
        for name, side in (("active", ~rows.reactive), ("reactive", rows.reactive)):
            nominated.update(_explain(processor, Suspects(decoupled, lambda row: [row]), decoupled, side, name))
        # A base angle mixes P and Q, so either of a nominated pair may be the bad one.
        either = {rows.unit(row)[0] for turned in nominated for row in (turned, method.partner_of(turned))}
        for row in sorted(either, key=lambda row: (-processor.residuals.score[row], row)):
            suspects.add(row)
        scores = significant(suspects, processor.limit)
    else:
        _explain(processor, suspects, processor.residuals, np.ones(len(rows), bool), "whole")
        scores = {row: score for row, (score, _) in suspects.evidence().items()} if suspects.members else {}
    if scores:
        processor.reject(scores, suspects.errors())


def _explain(
    processor: BadDataProcessor, suspects: Suspects, residuals: Residuals, side: Bools, name: str
) -> list[int]:
    """Widen the suspects until they explain the error, then drop each whose absence leaves it explained.

    On a large grid J forgives a sizeable error, so a suspect that stands out by itself stays too.
    """
    objective, freedom = (
        residuals.multiplier[side] @ residuals.residual[side],
        round(float(residuals.redundancy @ side)),
    )

    def explains(without: int | None = None) -> bool:
        explained, count = suspects.explained(without), len(suspects.members) - (without is not None)
        if processor.classical:
            return bool(explained >= _CLASSICAL_COSINE**2 * objective)
        return bool(objective - explained <= limits(freedom - count, 1, processor.snapshot.false_alarm_rate)[0])

    score, limit = residuals.score * (side & processor.undecided), processor.limit
    for row in np.argsort(-score, kind="stable")[:MOST_SUSPECTS].tolist():
        if score[row] <= limit and (score[row] <= _LEAST_SUSPECT_SCORE or explains()):
            break
        suspects.add(row)
    processor.findings.suspects.update(suspects.members)
    explained = explains()
    while suspects.members:
        evidence = suspects.evidence()
        weakest = min(evidence, key=evidence.__getitem__)
        if (explained and not explains(weakest)) or (evidence[weakest][0] > limit and not processor.classical):
            break
        suspects.members.remove(weakest)
    processor.findings.cosines[name] = float(np.sqrt(suspects.explained() / objective)) if objective > 0 else 0.0
    return suspects.members
