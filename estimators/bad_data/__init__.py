"""Detection and identification of bad data. A new identification method is one function, and a line here."""

from estimators.bad_data.findings import Identifier
from estimators.bad_data.largest_residual import largest_residual

IDENTIFIERS: dict[str, Identifier] = {
    "largest_residual": largest_residual,
}
