"""The commands that run scenarios and read their results."""

import os
from pathlib import Path
from typing import Annotated

import typer

from harness.cli.commands.app import command
from harness.cli.commands.options import (
    DEFAULT_OUT,
    AllowCode,
    AsJson,
    FirstSeed,
    Out,
    PassRate,
    Runs,
    Scenario,
    Scheduler,
    Seed,
    Settings,
    WorkerCount,
)
from harness.cli.exit_status import PASSED


@command("demo")
def _demo(out: Out = DEFAULT_OUT, seed: Seed = None) -> int:
    """Run the showcase scenario and print where its report is."""
    from harness.cli.scenarios import run_scenarios
    from harness.scenario.bundled import DEMO

    return run_scenarios([DEMO], seed, out, None)


@command("run")
def _run(
    scenarios: Annotated[list[str], typer.Argument(metavar="SCENARIO...", help="Files, folders or bundled names.")],
    seed: Seed = None,
    out: Out = DEFAULT_OUT,
    junit: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write JUnit XML.")] = None,
    settings: Settings = None,
    allow_code: AllowCode = False,
) -> int:
    """Run scenarios and judge them by their checks."""
    if len(scenarios) == 1 and not junit and not os.path.isdir(scenarios[0]):  # noqa: PTH112 - it never raises
        from harness.scenario.reading import read_scenario_file

        read_scenario_file(scenarios[0])  # before the seconds that the libraries take to load
    from harness.cli.scenarios import run_scenarios

    return run_scenarios(scenarios, seed, out, junit, settings or (), allow_code)


@command("challenge")
def _challenge(
    scenario: Scenario,
    estimator: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only this one; by default each that a check looks at.")
    ] = None,
    seed: Seed = None,
    settings: Settings = None,
    allow_code: AllowCode = False,
    as_json: AsJson = False,
) -> int:
    """Put flawed estimators in place of a scenario's own, and see whether its checks catch them."""
    from harness.cli.challenging import challenge_scenario

    return challenge_scenario(scenario, estimator, seed, settings or [], allow_code, as_json)


@command("list")
def _list() -> int:
    """List the bundled scenarios."""
    from harness.cli.scenarios import list_scenarios

    return list_scenarios()


@command("new")
def _new(
    file: Annotated[Path, typer.Argument(help="The file to write.")] = Path("my.scenario.yaml"),
    template: Annotated[
        str, typer.Option("--from", metavar="NAME", help="The bundled scenario to start from.")
    ] = "starter",
) -> int:
    """Start a scenario file from a bundled one."""
    from harness.cli.scenarios import new_scenario

    return new_scenario(file, template)


@command("schema")
def _schema(
    markdown: Annotated[bool, typer.Option("--markdown", help="Print the reference page instead.")] = False,
) -> int:
    """Print the scenario file's JSON Schema, for editors."""
    from harness.scenario.reference import json_schema, reference_page

    typer.echo(reference_page() if markdown else json_schema(), nl=False)
    return PASSED


@command("report")
def _report(folder: Annotated[Path, typer.Argument(help="A stored run or campaign.")]) -> int:
    """Print a stored verdict, and write its report again."""
    from harness.campaigns.store import DATABASE
    from harness.cli.campaigns import report_campaign
    from harness.cli.scenarios import report_again

    return report_campaign(folder) if (folder / DATABASE).is_file() else report_again(folder)


@command("compare")
def _compare(
    before: Annotated[Path, typer.Argument(help="A stored run or campaign: the baseline.")],
    after: Annotated[Path, typer.Argument(help="The one that must not be worse.")],
    false_alarm_rate: Annotated[
        float, typer.Option(metavar="SHARE", help="How often chance alone may pass for a regression, in any figure.")
    ] = 0.05,
    tolerance: Annotated[float, typer.Option(metavar="PERCENT", help="Two values this close count as the same.")] = 1,
    shared_only: Annotated[
        bool, typer.Option("--shared-only", help="Compare although cases, checks, limits or the grid differ.")
    ] = False,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The page is DIR/<name>.comparison.html.")] = DEFAULT_OUT,
    as_json: AsJson = False,
) -> int:
    """Set two stored runs or campaigns side by side, paired by seed, and fail on a significant regression."""
    from harness.campaigns.comparing.comparison import compare
    from harness.campaigns.comparing.sides import load_side
    from harness.cli.comparing import report_comparison

    comparison = compare(load_side(before), load_side(after), false_alarm_rate, tolerance, shared_only)
    return report_comparison(comparison, out, as_json)


@command("campaign")
def _campaign(
    scenario: Scenario,
    runs: Runs = 1,
    sweep: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,C", help="Try each value. Several sweeps are combined.")
    ] = None,
    losses: Annotated[
        str, typer.Option("--n-1", metavar="KIND,KIND", help="Lose each of the branches, generators, devices or links.")
    ] = "",
    at_s: Annotated[float | None, typer.Option(metavar="T", help="When each is lost; by default halfway.")] = None,
    pass_rate: PassRate = 1,
    seed: FirstSeed = None,
    settings: Settings = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Results go into DIR/<name>.campaign/.")] = DEFAULT_OUT,
    restart: Annotated[bool, typer.Option("--restart", help="Discard the stored runs instead of resuming.")] = False,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    allow_code: AllowCode = False,
) -> int:
    """Run a scenario over seeds, swept values and single losses. Repeat the command to resume."""
    from harness.cli.campaigns import Options, campaign

    options = Options(scenario, runs, seed, settings or [], pass_rate, workers, scheduler, allow_code)
    return campaign(options, sweep or [], losses, at_s, out, restart)


@command("margin")
def _margin(
    scenario: Scenario,
    key: Annotated[str, typer.Argument(help="Such as events.bad-meter.sigmas or links.scada.loss.")],
    between: Annotated[tuple[float, float], typer.Option(metavar="LOW HIGH", help="It must pass at just one of them.")],
    check: Annotated[str | None, typer.Option(metavar="NAME", help="Heed only this check, by name or kind.")] = None,
    precision: Annotated[float, typer.Option(metavar="SHARE", help="Stop this close to the edge.")] = 0.02,
    runs: Runs = 1,
    pass_rate: PassRate = 1,
    seed: FirstSeed = None,
    settings: Settings = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    allow_code: AllowCode = False,
    as_json: AsJson = False,
) -> int:
    """Search one key for the value at which a scenario starts to fail."""
    from harness.cli.campaigns import Options, margin

    options = Options(scenario, runs, seed, settings or [], pass_rate, workers, scheduler, allow_code)
    return margin(options, key, between, check, precision, as_json)
