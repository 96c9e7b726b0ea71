"""What each key of a section means, from the string under its field. pydantic can read those too, but does so on import
and for every class, which would be a tenth of a short run."""

import ast
import functools
import inspect
import sys
from itertools import pairwise


def descriptions(section: type) -> dict[str, str]:
    """By field. One that a subclass declares anew has only the subclass's words."""
    found: dict[str, str] = {}
    for base in reversed(section.__mro__):
        if base.__module__.startswith("harness."):
            found |= _by_class(base.__module__).get(base.__name__, {})
    return found


@functools.cache
def _by_class(module: str) -> dict[str, dict[str, str]]:
    classes = (
        node for node in ast.parse(inspect.getsource(sys.modules[module])).body if isinstance(node, ast.ClassDef)
    )
    return {
        one.name: {
            field.target.id: _words(following)
            for field, following in pairwise([*one.body, ast.Pass()])
            if isinstance(field, ast.AnnAssign) and isinstance(field.target, ast.Name)
        }
        for one in classes
    }


def _words(node: ast.stmt) -> str:
    text = node.value.value if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant) else ""
    return inspect.cleandoc(text) if isinstance(text, str) else ""
