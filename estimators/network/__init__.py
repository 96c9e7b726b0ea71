"""The estimator's model of a grid."""

from estimators.network.model import Network

__all__ = ["Network"]
