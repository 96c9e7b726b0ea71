"""Joins each controller to its estimator, and over its link to the true grid."""

from collections.abc import Callable
from typing import Any

import pandas as pd
import simpy

from devices.links import Links, LinkSettings
from estimators.security.limits import NO_RATINGS
from harness.centre.controllers import Controller, OverloadShedding
from harness.events.stage import Stage
from harness.field.commands import CommandPath
from harness.spec.control import ControllerSection
from harness.spec.problems import BadKey, Problems, suggestion
from harness.spec.setup import Setup
from harness.truth.switchgear import LOAD_TABLES


def build_controllers(
    env: simpy.Environment, stage: Stage, setup: Setup, seed: int, problems: Problems
) -> list[Controller]:
    """Their links are left on the stage, for an outage to act on."""
    controllers, estimators = [], list(setup.estimators)
    for name, section in setup.controllers.items():
        with problems.at("controllers", name):
            if section.estimator not in estimators and (section.estimator is not None or len(estimators) > 1):
                raise BadKey("estimator", f"say whose estimates it gets: {', '.join(estimators)}")
            if section.link is not None and section.link not in setup.links:
                raise BadKey("link", f"there is no link {section.link!r}{suggestion(section.link, setup.links)}")
            settings = LinkSettings(**setup.links[section.link].model_dump()) if section.link else LinkSettings()
            links = Links(seed, [f"controller/{name}"], settings)
            stage.command_links.append((section.link, links))
            path = CommandPath(env, stage.grid, stage.truth, stage.switchgear, name, links)
            controllers.append(
                Controller(name, section.estimator or estimators[0], _decider(section, stage), path.send)
            )
    return controllers


def _decider(section: ControllerSection, stage: Stage) -> Callable[..., Any]:
    if section.shed_above_percent is None:
        return stage.code.load(section.call, section.options)
    network = stage.grid.network
    if not (network.end_rating_ka > 0).any():
        raise BadKey("shed_above_percent", NO_RATINGS)
    loads = {f"{table}/{index}": bus for table in LOAD_TABLES for index, bus in network.source[table].bus.items()}
    return OverloadShedding(section.shed_above_percent, section.shed_percent, section.wait_s, pd.Series(loads))
