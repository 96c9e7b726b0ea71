"""The JSON Schema and the reference page, both from the one schema."""

import inspect
import json
import typing

from pydantic import BaseModel

from harness.checks.check import Check
from harness.events.event import Event
from harness.scenario.explaining import sections_in
from harness.scenario.schema import Scenario
from harness.spec.relays import Relay

_SHARED: dict[str, type[BaseModel]] = {"events": Event, "expect": Check, "relays": Relay}
_LISTED_LAST = ("at_most", "stream", "idcode", "channels")


def json_schema() -> str:
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema"} | Scenario.model_json_schema()
    return json.dumps(schema, indent=2) + "\n"


def reference_page() -> str:
    lines = [
        "# Scenario reference",
        "",
        "Every key of a scenario file. `gridrig schema --markdown` writes this page from the schema.",
    ]
    lines += _table(Scenario, ())
    for key, field in Scenario.model_fields.items():
        if not (sections := sections_in(field.annotation)):
            continue
        lines += ["", f"## `{key}`"]
        if (base := _SHARED.get(key)) is None:
            lines += _description(sections[0]) + _table(sections[0], ())
            continue
        lines += ["", "Each entry has a `kind`, its own keys below, and these:", *_table(base, ["kind"])]
        for section in sections:
            (kind,) = typing.get_args(section.model_fields["kind"].annotation)
            lines += ["", f"### `{kind}`", *_description(section), *_table(section, _inherited(section, base))]
    return "\n".join(lines) + "\n"


def _inherited(section: type[BaseModel], base: type[BaseModel]) -> list[str]:
    """The shared keys, unless it gives one another default."""
    return [name for name, field in base.model_fields.items() if section.model_fields[name].default == field.default]


def _description(section: type[BaseModel]) -> list[str]:
    return ["", inspect.cleandoc(section.__doc__ or "")]


def _table(section: type[BaseModel], left_out: typing.Collection[str]) -> list[str]:
    properties, rows = section.model_json_schema()["properties"], []
    for name, field in section.model_fields.items():
        if name not in left_out:
            described = properties[field.alias or name]
            words = described.get("description", "")
            choices = [
                choice
                for option in described.get("anyOf", [described])
                for choice in option.get("enum", ())
                if isinstance(choice, str)
            ]
            listed = (
                f" One of {', '.join(f'`{choice}`' for choice in choices)}."
                if choices and f"`{choices[-1]}`" not in words
                else ""
            )
            plain = isinstance(field.default, str | int | float) and field.default != ""
            default = (
                "required" if field.is_required() else f"`{json.dumps(field.default).strip(chr(34))}`" if plain else ""
            )
            meaning = " ".join(words.split()).replace("|", r"\|")  # a cell has one line
            rows.append(f"| `{field.alias or name}` | {default} | {meaning}{listed} |")
    rows.sort(key=lambda row: row.startswith(tuple(f"| `{name}`" for name in _LISTED_LAST)))
    return ["", "| Key | Default | Meaning |", "|---|---|---|", *rows] if rows else []
