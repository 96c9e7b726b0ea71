"""The section on a HELICS federation."""

from pydantic import Field

from harness.spec.section import Name, Section


class Helics(Section):
    """The rig as a federate, under `gridrig federate`. What it takes from others needs `--allow-control`."""

    name: Name = "gridrig"
    """The federate's name, with which its publications begin."""
    loads: dict[str, Name] = Field(default_factory=dict)
    """By element, such as `load/3` or `sgen/0`: the publication that gives its MW and Mvar."""
    breakers: dict[str, Name] = Field(default_factory=dict)
    """By element, such as `line/3`: the publication that opens it with 0 and closes it with 1."""
