"""`gridrig federate`."""

import importlib.util
from pathlib import Path

from devices.c37118.client import parse_address
from estimators import InvalidInput
from harness.cli.exit_status import FAILED, PASSED
from harness.cli.output import progress_bar
from harness.recording.folder import check_target, folder_name
from harness.report.terminal import say, say_verdict
from harness.running.rig import assemble
from harness.running.simulation import run_rig
from harness.running.warm_up import warm_up
from harness.scenario.changes import parse_changes
from harness.wire.federation import Federation, FederationFailed, Membership

_CORES = ("zmq", "zmq_ss", "tcp", "tcp_ss")


def membership_of(broker: str, core: str, host: str) -> Membership:
    if (address := parse_address(broker)) is None:
        raise InvalidInput(f"--broker takes HOST:PORT, not {broker[:80]!r}")
    if core not in _CORES:
        raise InvalidInput(f"--core is one of {', '.join(_CORES)}, not {core[:80]!r}")
    if not importlib.util.find_spec("helics"):
        raise InvalidInput('HELICS is not installed; pip install "gridrig[helics]"')
    return Membership(address, core, host)


def federate(
    scenario: str,
    membership: Membership,
    allow_control: bool,
    seed: int | None,
    out: Path,
    settings: list[str],
    allow_code: bool,
) -> int:
    from harness.wire.helics_federate import HelicsFederate

    rig = assemble(scenario, seed, parse_changes(settings), allow_code, "federate")
    if rig.grid_inputs and not allow_control:
        raise InvalidInput("the scenario lets other federates set loads or breakers, which needs --allow-control")
    check_target(out / folder_name(rig.scenario.title))
    warm_up(rig)
    name, (host, port) = rig.scenario.helics.name, membership.broker
    federation = Federation(name, rig.env, rig.grid.layout, rig.centre, rig.grid_inputs)
    say(f"Joining the broker at {host} port {port} as {name}, and waiting for the other federates.")
    member, failure = None, "gridrig stopped before its end"
    try:
        federation.join(member := HelicsFederate(name, membership, federation.publications, federation.inputs))
        with progress_bar(rig.scenario.title, rig.scenario.duration_s, "s") as bar:
            result = run_rig(rig, out, lambda seconds: bar.update(bar.task_ids[0], completed=seconds), federation)
        failure = "" if federation.is_finished else f"gridrig: {result.summary['problems'][0]}"
    except FederationFailed as error:
        needs = f" It needs the publications {', '.join(federation.inputs)}." if member and federation.inputs else ""
        raise InvalidInput(
            f"cannot join the federation at {host} port {port}. {str(error).rstrip('.')}.{needs}"
        ) from None
    finally:
        if member:
            member.leave(failure)
    say_verdict(result)
    return PASSED if result.passed else FAILED
