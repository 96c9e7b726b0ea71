"""The commands and their options. Each imports its work when it runs, so that `--help` is quick."""

import atexit
import functools
import gc
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from harness.cli.exit_status import BAD_INPUT, INTERRUPTED, PASSED
from harness.report.terminal import say

app = typer.Typer(
    help="A test rig for power-system state estimation: scenario in, verdict out. Try: gridrig demo",
    epilog="Exit status: 0 passed, 1 a check failed or no estimate could be made, 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

Out = Annotated[Path, typer.Option(metavar="DIR", help="Results go into DIR/<name>/.")]
Seed = Annotated[int | None, typer.Option(metavar="N", help="In place of the scenario's own seed.")]
Grid = Annotated[str, typer.Argument(help="A pandapower.networks name, a grid file, or a CGMES folder.")]
Table = Annotated[
    Path | None,
    typer.Argument(help="CSV, TSV, xlsx or Parquet with net.measurement's columns; by default the grid's own."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
ZeroInjection = Annotated[
    bool, typer.Option(help="Take passive buses without an injection measurement to inject nothing.")
]
Encoding = Annotated[str | None, typer.Option(help="The table's code page, such as cp1251, if it is not Unicode.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a scenario key, such as links.scada.loss=0.1."),
]
AllowCode = Annotated[bool, typer.Option("--allow-code", help="Let scenarios run the code that they name.")]
AllowControl = Annotated[bool, typer.Option("--allow-control", help="Let others switch the simulated grid.")]
Scenario = Annotated[str, typer.Argument(help="A file or a bundled name.")]
Runs = Annotated[int, typer.Option(metavar="N", help="The number of seeds for each case.")]
FirstSeed = Annotated[int | None, typer.Option(metavar="N", help="The first seed; by default the scenario's own.")]
PassRate = Annotated[float, typer.Option(metavar="SHARE", help="The share of runs that must pass.")]
WorkerCount = Annotated[int | None, typer.Option(metavar="N", help="Local processes; by default one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on an existing Dask cluster instead.")]
PerformanceClass = Annotated[str, typer.Option("--class", metavar="P|M", help="The PMU's class.")]
Rate = Annotated[int | None, typer.Option("--rate", metavar="N", help="Reports a second; by default one a cycle.")]
Recording = Annotated[
    Path | None, typer.Option("--out", metavar="FILE.parquet", help="Write every frame to a new file.")
]
DEFAULT_OUT = Path("gridrig-out")


def command(name: str) -> Callable[[Callable[..., int]], None]:
    """Registers a command that returns its exit status. Bad input ends in one message, without a traceback."""

    def register(function: Callable[..., int]) -> None:
        @functools.wraps(function)
        def guarded(**arguments: Any) -> None:
            from estimators import InvalidInput

            with warnings.catch_warnings():
                warn_once = functools.cache(lambda text: say(("warning: ", "yellow"), text, error=True))
                warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
                try:
                    status = function(**arguments)
                except InvalidInput as error:
                    say(("error: ", "bold red"), str(error), error=True)
                    status = BAD_INPUT
                except BrokenPipeError:
                    raise
                except OSError as error:
                    place = f" {error.filename}" if error.filename else ""
                    say(("error: ", "bold red"), f"cannot write{place}: {error.strerror or error}", error=True)
                    status = BAD_INPUT
                except KeyboardInterrupt:
                    say("Interrupted. Earlier results are as they were.", error=True)
                    status = INTERRUPTED
            raise typer.Exit(status)

        app.command(name)(guarded)

    return register


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        say(f"gridrig {version('gridrig')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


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


@command("estimate")
def _estimate(
    grid: Grid,
    table: Table = None,
    method: Annotated[
        str, typer.Option(metavar="M", help="wls, linear, shgm, lav, hachtel, decoupled, fusion or dc.")
    ] = "wls",
    bad_data: Annotated[
        str | None,
        typer.Option(metavar="HOW", help="largest_residual, b_hat, hti, geometric, multipliers or cross_check."),
    ] = None,
    diagnose: Annotated[
        bool, typer.Option("--diagnose", help="Name and undo faults of devices and of the model.")
    ] = False,
    option: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="An estimator option, such as taps=all.")
    ] = None,
    include_shunts: Annotated[
        bool, typer.Option("--include-shunts", help="Bus injections include shunts, as in res_bus.")
    ] = False,
    zero_injection: ZeroInjection = True,
    encoding: Encoding = None,
    export: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the results to a new .xlsx or .csv file.")
    ] = None,
    as_json: AsJson = False,
) -> int:
    """Estimate a grid's state from a table of measurements."""
    from harness.cli.estimating import estimate

    return estimate(
        grid,
        table,
        method,
        bad_data,
        ["diagnose=true"] * diagnose + (option or []),
        include_shunts,
        zero_injection,
        encoding,
        export,
        as_json,
    )


@command("observe")
def _observe(
    grid: Annotated[str, typer.Argument(help="A grid as for estimate; or a scenario, to audit its devices and links.")],
    table: Table = None,
    zero_injection: ZeroInjection = True,
    audit: Annotated[bool, typer.Option(help="Try the loss of each device, link and branch.")] = True,
    draw: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Draw the grid with its islands and weak spots.")
    ] = None,
    encoding: Encoding = None,
    as_json: AsJson = False,
) -> int:
    """Audit a metering plan: what it sees, and what it cannot afford to lose."""
    from harness.cli.planning import observe

    return observe(grid, table, zero_injection, audit, draw, encoding, as_json)


@command("place")
def _place(
    grid: Grid,
    scada: Annotated[bool, typer.Option("--scada", help="Design a SCADA plan instead of placing PMUs.")] = False,
    redundancy: Annotated[
        int | None, typer.Option(metavar="K", help="SCADA: bad measurements to survive around each bus; 1 by default.")
    ] = None,
    zero_injections: Annotated[bool, typer.Option("--zero-injections", help="PMUs: let passive buses help.")] = False,
    existing: Annotated[str, typer.Option(metavar="BUS,BUS", help="PMUs: the buses that have one already.")] = "",
    survive_loss: Annotated[
        bool, typer.Option("--survive-loss", help="PMUs: stay observable if any one is lost.")
    ] = False,
    max_impedance_pu: Annotated[
        float | None, typer.Option(metavar="Z", help="PMUs: do not count on longer branches.")
    ] = None,
    as_json: AsJson = False,
) -> int:
    """Design a metering plan, and print it as a scenario."""
    from harness.cli.planning import place

    return place(grid, scada, redundancy, zero_injections, existing, survive_loss, max_impedance_pu, as_json)


@command("signals")
def _signals(
    file: Annotated[Path, typer.Argument(help="A table with a time column, and magnitude and angle for each phasor.")],
    lags: Annotated[int, typer.Option(metavar="N", help="For the covariances and the whiteness test.")] = 10,
    trend_samples: Annotated[
        int, typer.Option(metavar="N", help="What is slower than this is trend, not noise.")
    ] = 120,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write plots.")] = None,
    time: Annotated[
        str | None, typer.Option(metavar="COLUMN[,FRACTION]", help="The time, if its header does not say so.")
    ] = None,
    phasor: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]MAGNITUDE,ANGLE", help="A phasor's columns. Repeat it; no others are then read."),
    ] = None,
    status: Annotated[str | None, typer.Option(metavar="COLUMN", help="The status word of every phasor.")] = None,
    angle_unit: Annotated[str | None, typer.Option(metavar="deg|rad", help="Where a header names none.")] = None,
    time_base: Annotated[int | None, typer.Option(metavar="N", help="The counts of FRACSEC in a second.")] = None,
    encoding: Encoding = None,
    as_json: AsJson = False,
) -> int:
    """Statistics of a phasor recording: circularity, tails, colour, and the sigma to use."""
    from harness.cli.signals import named_columns, signals

    columns = named_columns(time, phasor or [], status, angle_unit, time_base)
    return signals(file, columns, lags, trend_samples, plot, encoding, as_json)


@command("conform")
def _conform(
    performance_class: PerformanceClass = "P",
    rate_hz: Rate = None,
    frequency: Annotated[int, typer.Option(metavar="50|60", help="The nominal frequency.")] = 60,
    algorithm: Annotated[
        str, typer.Option(metavar="NAME", help="waveform (the rig's PMU), dft, or your own as module:callable.")
    ] = "waveform",
    plot: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write plots.")] = None,
    as_json: AsJson = False,
) -> int:
    """Run the tests of IEEE C37.118.1 on a phasor algorithm."""
    from harness.cli.instruments import conform

    return conform(performance_class, rate_hz, frequency, algorithm, plot, as_json)


@command("play")
def _play(
    file: Annotated[Path, typer.Argument(help="A COMTRADE record: .cfg with its .dat, or .cff.")],
    performance_class: PerformanceClass = "P",
    rate_hz: Rate = None,
    frequency: Annotated[int | None, typer.Option(metavar="50|60", help="By default the record's own.")] = None,
    export: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the reports to a new .xlsx or .csv file.")
    ] = None,
    as_json: AsJson = False,
) -> int:
    """Play a waveform record into the rig's PMU."""
    from harness.cli.instruments import play

    return play(file, performance_class, rate_hz, frequency, export, as_json)


def _port(help_text: str) -> Any:
    return typer.Option(metavar="N", min=0, max=65535, help=help_text)


def _stream_id(help_text: str) -> Any:
    return typer.Option(metavar="N", min=1, max=65534, help=help_text)


@command("serve")
def _serve(
    scenario: Scenario,
    port: Annotated[int, _port("For C37.118 over TCP. 0 takes a free one.")] = 4712,
    udp_port: Annotated[int | None, _port("By default 4713 beside 4712, and otherwise the same as --port.")] = None,
    iec104_port: Annotated[int | None, _port("By default 2404 beside 4712, and otherwise a free one.")] = None,
    iec104_k: Annotated[
        int, typer.Option(metavar="N", min=1, max=32767, help="The messages that may await their acknowledgement.")
    ] = 12,
    dnp3_port: Annotated[int | None, _port("Also serve the RTUs over DNP3. The usual port is 20000.")] = None,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Listen here. 0.0.0.0 is every network.")] = "127.0.0.1",
    idcode: Annotated[int, _stream_id("The concentrated stream's id.")] = 1,
    udp_to: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Also send that stream there unasked, or to a group.")
    ] = None,
    udp_ttl: Annotated[int, typer.Option(metavar="N", min=0, max=255, help="A multicast's time to live.")] = 1,
    udp_data_port: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=65535, help="Send each TCP client's data to this UDP port.")
    ] = None,
    allow_control: AllowControl = False,
    select_first: Annotated[bool, typer.Option("--select-first", help="Refuse a command without a select.")] = False,
    wait: Annotated[bool, typer.Option("--wait", help="Start the clock when the first client asks for data.")] = False,
    seed: Seed = None,
    out: Out = DEFAULT_OUT,
    settings: Settings = None,
    allow_code: AllowCode = False,
) -> int:
    """Run a scenario against the wall clock, with its PMUs on C37.118 and its RTUs on IEC 104 and DNP3."""
    from harness.cli.serving import Conduct, endpoints_of, serve

    rest = {"hops": udp_ttl, "data_port": udp_data_port, "iec104_window": iec104_k, "dnp3_port": dnp3_port}
    endpoints = endpoints_of(port, udp_port, iec104_port, udp_to, host=host, stream_id=idcode, **rest)
    return serve(scenario, endpoints, Conduct(allow_control, select_first, wait), seed, out, settings or [], allow_code)


@command("federate")
def _federate(
    scenario: Scenario,
    broker: Annotated[str, typer.Option(metavar="HOST:PORT", help="The federation's broker.")] = "127.0.0.1:23404",
    core: Annotated[str, typer.Option(metavar="TYPE", help="The broker's: zmq, zmq_ss, tcp or tcp_ss.")] = "zmq",
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Listen for the broker here.")] = "127.0.0.1",
    allow_control: AllowControl = False,
    seed: Seed = None,
    out: Out = DEFAULT_OUT,
    settings: Settings = None,
    allow_code: AllowCode = False,
) -> int:
    """Run a scenario as a federate of a HELICS co-simulation, under its time."""
    from harness.cli.federating import federate, membership_of

    return federate(scenario, membership_of(broker, core, host), allow_control, seed, out, settings or [], allow_code)


@command("listen")
def _listen(
    address: Annotated[
        str,
        typer.Argument(
            metavar="HOST:PORT",
            help="Of a PMU or a concentrator. HOST:PORT+udp:PORT takes its data over UDP, and spontaneous:HOST:PORT "
            "hears what is sent to that address or multicast group unasked.",
        ),
    ],
    idcode: Annotated[int, _stream_id("The stream's id.")] = 1,
    udp: Annotated[bool, typer.Option("--udp", help="Instead of TCP.")] = False,
    for_s: Annotated[
        float | None, typer.Option(metavar="T", min=0, help="Stop after so long; by default at Ctrl-C.")
    ] = None,
    out: Recording = None,
    as_json: AsJson = False,
) -> int:
    """Watch a live C37.118 stream: its rate, gaps, latency and status."""
    from harness.cli.streams import listen

    return listen(address, idcode, udp, for_s, out, as_json)


@command("decode")
def _decode(
    file: Annotated[Path, typer.Argument(help="The raw bytes of a stream, or a pcap or pcapng capture.")],
    idcode: Annotated[int | None, _stream_id("Only this stream.")] = None,
    out: Recording = None,
    as_json: AsJson = False,
) -> int:
    """Read recorded C37.118 streams."""
    from harness.cli.streams import decode

    return decode(file, idcode, out, as_json)


def main() -> None:
    atexit.register(gc.freeze)  # or leaving would take most of a second, to collect what pandapower loaded
    app(sys.argv[1:], prog_name="gridrig")
