"""Power-system state estimation on pandapower grids. Only the names exported here are a stable interface.

They are imported on first use, since numba and SciPy take a second.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from estimators.errors import InvalidInput, NotConverged, Unobservable
from gridrig_name_clash import explain_hidden_modules

explain_hidden_modules()

_HOMES = {
    "Corrections": "lasting.corrections",
    "Estimate": "results.estimate",
    "Estimator": "estimator",
    "LastingErrors": "lasting.accumulator",
    "MeasurementModel": "measurement_model",
    "Measurements": "measurements",
    "Network": "network",
    "analyse_observability": "observability.analysis",
    "analyse_signal": "signals",
    "place_meters": "observability.meter_plan",
    "place_pmus": "observability.placement",
    "positive_sequence": "signals",
}
__all__ = [
    "Corrections",
    "Estimate",
    "Estimator",
    "InvalidInput",
    "LastingErrors",
    "MeasurementModel",
    "Measurements",
    "Network",
    "NotConverged",
    "Unobservable",
    "analyse_observability",
    "analyse_signal",
    "place_meters",
    "place_pmus",
    "positive_sequence",
]


def _public(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'estimators' has no attribute {name!r}")
    return globals().setdefault(name, getattr(import_module(f"estimators.{_HOMES[name]}"), name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if TYPE_CHECKING:
    from estimators.estimator import Estimator
    from estimators.lasting.accumulator import LastingErrors
    from estimators.lasting.corrections import Corrections
    from estimators.measurement_model import MeasurementModel
    from estimators.measurements import Measurements
    from estimators.network import Network
    from estimators.observability.analysis import analyse_observability
    from estimators.observability.meter_plan import place_meters
    from estimators.observability.placement import place_pmus
    from estimators.results.estimate import Estimate
    from estimators.signals import analyse_signal, positive_sequence
else:
    __getattr__ = _public  # hidden from type checkers, which would otherwise accept any name
