"""What was measured, where, and how well."""

from estimators.measurements.table import Measurements

__all__ = ["Measurements"]
