"""pydantic's errors in the user's terms."""

import re
import typing
from typing import Any

from pydantic import BaseModel

from harness.spec.descriptions import descriptions
from harness.spec.problems import Key, suggestion


def explain(root: type[BaseModel], detail: dict[str, Any]) -> tuple[Key, str]:
    """The key at fault, and what is wrong with it."""
    key, model = _follow(root, detail["loc"])
    kind, given, context = detail["type"], detail["input"], detail.get("ctx", {})
    shown = repr(given)[:80]
    if kind == "extra_forbidden":
        known = [field.alias or name for name, field in model.model_fields.items()]
        if given is None and (joined := re.fullmatch(r"(\w+):(.+)", str(key[-1]))):
            return key, f"put a space after the colon: {joined[1]}: {joined[2]}"
        return key, f"there is no such key{suggestion(str(key[-1]), known) or '; the keys are ' + ', '.join(known)}"
    if kind == "missing":
        return key, f"this key is missing. {descriptions(model).get(str(key[-1]), '')}".rstrip()
    if kind == "union_tag_invalid":
        kinds = re.findall(r"'(\w+)'", context["expected_tags"])
        return (
            (*key, "kind"),
            f"there is no kind {context['tag'][:80]!r}"
            f"{suggestion(context['tag'], kinds) or '; the kinds are ' + ', '.join(kinds)}",
        )
    if kind == "union_tag_not_found":
        return key, "it needs a kind"
    if kind == "value_error":
        return key, str(context["error"])
    if kind in ("model_type", "model_attributes_type", "dict_type"):
        return key, f"should be a mapping of keys to values, not {shown}"
    if kind == "string_pattern_mismatch":
        return key, "should have no control characters"
    remedy = ""
    if kind == "string_type" and isinstance(given, int | float):
        remedy = "; put it in quotes"
    elif kind in ("float_type", "int_type") and isinstance(given, str):
        remedy = "; write a bare number, with a decimal point and without a unit"
    message = (
        re.sub(r"^(Input|String|List|Dictionary) ", "", detail["msg"])
        .replace("a valid ", "a ")
        .replace("a integer", "a whole number")
    )
    return key, f"{message.partition(' after validation')[0]}, not {shown}{remedy}"


def _follow(root: type[BaseModel], location: tuple[str | int, ...]) -> tuple[Key, type[BaseModel]]:
    """An error's place without pydantic's own steps, and the section that holds its last key."""
    key: list[str | int] = []
    model = root
    candidates, steps = [model], iter(location)
    for step in steps:
        if len(candidates) > 1:
            candidates = [one for one in candidates if typing.get_args(one.model_fields["kind"].annotation) == (step,)]
            continue
        if not candidates:
            key += [step] if isinstance(step, int) else []
            continue
        key.append(step)
        model = candidates[0]
        annotation = field.annotation if (field := model.model_fields.get(str(step))) else None
        candidates = sections_in(annotation)
        if typing.get_origin(annotation) in (list, dict) and (entry := next(steps, None)) is not None:
            key.append(entry)
            candidates = [] if "[key]" in location else candidates
    return tuple(key), model


def sections_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in typing.get_args(annotation) for model in sections_in(argument)]
