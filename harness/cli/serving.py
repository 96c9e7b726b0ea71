"""`gridrig serve`."""

import importlib.util
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from devices.c37118.client import parse_address
from devices.c37118.datagrams import is_loopback
from estimators import InvalidInput
from harness.cli.exit_status import FAILED, INTERRUPTED, PASSED
from harness.cli.output import progress_bar, require_ours
from harness.cli.watching import Watch, control_of
from harness.field.streamed_pmus import StreamedFleet
from harness.recording.folder import check_target, folder_name, write_whole
from harness.report.terminal import say, say_verdict
from harness.running.rig import Rig, assemble
from harness.running.simulation import run_rig
from harness.running.warm_up import warm_up
from harness.scenario.changes import parse_changes
from harness.streams.input_streams import LiveStream
from harness.wire.control import RemoteControl
from harness.wire.live import LEAD_NS, Live, Outlet, WallClock
from harness.wire.outlets import Dnp3Outlet, Endpoints, Iec104Outlet, SynchrophasorOutlet
from harness.wire.publisher import POINTS_MARK, Publisher


class Conduct(NamedTuple):
    allow_control: bool
    select_first: bool
    wait: bool  # for the first client


def endpoints_of(
    port: int, udp_port: int | None, iec104_port: int | None, udp_to: str | None, **rest: Any
) -> Endpoints:
    """Beside another port than the usual one, the rest leave theirs too, so that two rigs can run side by side."""
    push_to = None if udp_to is None else parse_address(udp_to)
    if udp_to is not None and push_to is None:
        raise InvalidInput(f"--udp-to takes HOST:PORT, not {udp_to[:80]!r}")
    usual = Endpoints() if port == Endpoints.port else Endpoints(udp_port=port, iec104_port=0)
    udp_port = usual.udp_port if udp_port is None else udp_port
    iec104_port = usual.iec104_port if iec104_port is None else iec104_port
    return Endpoints(port=port, udp_port=udp_port, iec104_port=iec104_port, push_to=push_to, **rest)


def serve(
    scenario: str,
    endpoints: Endpoints,
    conduct: Conduct,
    seed: int | None,
    out: Path,
    settings: list[str],
    allow_code: bool,
) -> int:
    has_page = endpoints.web_port is not None
    if has_page and not _is_installed("aiohttp"):
        raise InvalidInput('--web needs its extra; pip install "gridrig[web]"')
    rig = assemble(scenario, seed, parse_changes(settings), allow_code, "serve")
    folder = out / folder_name(rig.scenario.title)
    points = folder.with_name(f"{folder.name}.points.csv")
    check_target(folder)
    require_ours(points, POINTS_MARK)
    parts = (rig.env, rig.grid.layout, rig.calendar, rig.field, rig.centre)
    publisher, clock = Publisher(*parts, rig.addresses, endpoints.stream_id), WallClock()
    outlets = _outlets(rig, publisher, clock, endpoints, conduct)
    is_wired = bool(endpoints.push_to) or any(isinstance(stream, LiveStream) for stream in rig.streams)
    clock.equipment += [lambda: is_wired, *(outlet.has_client for outlet in outlets)]
    control = control_of(rig, scenario, out, allow_code) if has_page and conduct.allow_control else None
    watch = Watch(rig, clock, endpoints.web_port, control)
    outlets += watch.outlets
    warm_up(rig)
    waits = any(isinstance(fleet, StreamedFleet) and fleet.is_live for fleet in rig.field.pmu_fleets)
    rig.centre.lead_ns = 0 if waits else LEAD_NS
    result = None
    try:
        with Live(rig.env, rig.calendar, clock, outlets, rig.centre.lead_ns, conduct.wait) as live:
            write_whole(points, publisher.point_list())
            _announce(rig, outlets, endpoints, conduct, points)
            with progress_bar(rig.scenario.title, rig.scenario.duration_s, "s") as bar, watch.terminal.above(bar):
                result = run_rig(rig, out, lambda at_s: bar.update(bar.task_ids[0], completed=at_s), live, watch.follow)
            watch.conclude(result)
    except KeyboardInterrupt:
        if result is None:  # once it is stored, only the farewell to the clients is cut short
            raise
    with suppress(KeyboardInterrupt):  # a stop that comes this late changes neither the results nor the status
        say_verdict(result, with_rerun=not (control and control.injector.injected))
        watch.say_saved()
    return PASSED if result.passed else INTERRUPTED if live.interrupted.is_set() else FAILED


def _outlets(rig: Rig, publisher: Publisher, clock: WallClock, endpoints: Endpoints, conduct: Conduct) -> list[Outlet]:
    outlets: list[Outlet] = []
    if publisher.streams.single:
        outlets.append(SynchrophasorOutlet(rig.scenario.title, publisher, clock, endpoints))
    elif endpoints.push_to or endpoints.data_port:
        raise InvalidInput("--udp-to and --udp-data-port send PMUs' frames, and the scenario has no PMU")
    wants_dnp3 = endpoints.dnp3_port is not None
    if wants_dnp3 and not publisher.points:
        raise InvalidInput("--dnp3-port serves RTUs, and the scenario has none")
    switchgear = rig.switchgear if conduct.allow_control else None
    controls = RemoteControl(publisher.rtus, switchgear, clock, conduct.select_first)
    kinds = [Iec104Outlet, Dnp3Outlet] if wants_dnp3 else [Iec104Outlet]
    for kind in kinds if publisher.points else ():
        if _is_installed(kind.library):
            outlets.append(kind(publisher, clock, endpoints, controls))
            continue
        problem = f'the RTUs are not served over {kind.title} without its extra; pip install "gridrig[{kind.key}]"'
        if kind is Dnp3Outlet or (conduct.allow_control and not wants_dnp3 and endpoints.web_port is None):
            raise InvalidInput(problem)
        say(("warning: ", "yellow"), problem, error=True)
    return outlets


def _is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ModuleNotFoundError:  # the package around it
        return False


def _announce(rig: Rig, outlets: list[Outlet], endpoints: Endpoints, conduct: Conduct, points: Path) -> None:
    host, has_page = endpoints.host, endpoints.web_port is not None
    say(
        "Serving ",
        (rig.scenario.title, "bold"),
        f" for {rig.scenario.duration_s:g} s. Ctrl-C stops it and keeps the results.",
    )
    for line in (line for outlet in outlets for line in outlet.describe()):
        say(f"  {line}")
    if rig.scenario.rtus or has_page:
        say("  Commands are ", "obeyed" if conduct.allow_control else "refused without --allow-control")
    for stream in rig.streams:
        if isinstance(stream, LiveStream):
            say(f"  Connects to {stream.name}")
    say(f"  Points:  {points}")
    reach = "any program on this machine" if is_loopback(host) else f"anyone who can reach {host}"
    power = "read the data and switch the simulated grid" if conduct.allow_control else "read the data"
    say(("warning: ", "yellow"), f"these protocols have no authentication, so {reach} can {power}", error=True)
    if conduct.wait:
        first = "the page is opened, " * has_page
        say(f"  The clock starts when {first}a client turns a stream on, or a master connects.")
