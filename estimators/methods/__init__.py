"""The estimation methods. A new one is a subclass of `Method` in its own file, and a line here."""

from estimators.methods.dc import Dc
from estimators.methods.decoupled import Decoupled
from estimators.methods.fusion import Fusion
from estimators.methods.hachtel import Hachtel
from estimators.methods.lav import LeastAbsoluteValue
from estimators.methods.linear import Linear
from estimators.methods.method import Method
from estimators.methods.shgm import Shgm
from estimators.methods.wls import WeightedLeastSquares

METHODS: dict[str, type[Method]] = {
    "wls": WeightedLeastSquares,
    "linear": Linear,
    "shgm": Shgm,
    "hachtel": Hachtel,
    "decoupled": Decoupled,
    "fusion": Fusion,
    "lav": LeastAbsoluteValue,
    "dc": Dc,
}
