"""`import pandapower` loads its estimator, its plots and more, with scipy.stats behind them. That is a quarter of its
time, and few commands use them. So in gridrig's own processes each of these loads on its first use."""

import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_DEFERRED = {f"pandapower.{name}" for name in ("estimation", "grid_equivalents", "plotting", "timeseries")}


class _OnFirstUse(Loader):
    """The standard `LazyLoader` will not do, as the import of a submodule already counts as a use."""

    def __init__(self, loader: Loader) -> None:
        self._loader = loader

    def exec_module(self, module: ModuleType) -> None:
        def load_for(name: str) -> Any:
            if name.startswith("__") and name != "__all__":
                raise AttributeError(name)
            del module.__dict__["__getattr__"]
            self._loader.exec_module(module)
            return getattr(module, name)

        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        module.__dict__["__getattr__"] = load_for


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in _DEFERRED else None
        if spec and spec.loader:
            spec.loader = _OnFirstUse(spec.loader)
        return spec


def defer_unused_parts_of_pandapower() -> None:
    sys.meta_path.insert(0, _Finder())
