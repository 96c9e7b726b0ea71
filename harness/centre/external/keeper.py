"""A script that runs a program, and ends all that the program started: `python keeper.py SOCKET PROGRAM ...`.

On Linux the program's orphans become this process's children, whatever group or session they have moved to. So it finds
every one, and can touch no other. A killed rig runs none of its own code, but its end of the socket closes.

It writes two lines to the socket: 0 or the error number of the start, and the status if the program ended by itself.
"""

import ctypes
import os
import select
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress

_PR_SET_CHILD_SUBREAPER = 36


def keep(rig: int, command: list[str]) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    signals, wakeup = os.pipe()
    os.set_blocking(wakeup, False)
    signal.set_wakeup_fd(wakeup)
    for number in (signal.SIGCHLD, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    try:
        program = subprocess.Popen(command, start_new_session=True)
    except OSError as error:
        _tell(rig, error.errno)
        return
    try:
        for stream in range(3):  # or the rig would not see the program close them
            os.close(stream)
        _tell(rig, 0)
        _watch(program.pid, rig, signals)
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(program.pid, signal.SIGKILL)
        while killed := [pid for pid in _children() if _kill(pid)]:
            for pid in killed:  # its own children are then ours
                os.waitpid(pid, 0)


def _watch(program: int, rig: int, signals: int) -> None:
    while True:
        is_over = rig in select.select([rig, signals], [], [])[0] or signal.SIGTERM in os.read(signals, 4096)
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == program:
                _tell(rig, os.waitstatus_to_exitcode(ended[1]))
                return
        if is_over:
            return


def _tell(rig: int, number: int | None) -> None:
    with suppress(OSError):
        os.write(rig, f"{number}\n".encode())


def _children() -> Iterator[int]:
    for name in filter(str.isdigit, os.listdir("/proc") if sys.platform == "linux" else ()):  # noqa: PTH208 - pathlib would slow each start
        with suppress(OSError, IndexError), open(f"/proc/{name}/stat", "rb") as stat:  # noqa: PTH123
            if int(stat.read().rpartition(b")")[2].split()[1]) == os.getpid():
                yield int(name)


def _kill(child: int) -> bool:
    """A child's number cannot pass to another process before it is waited for."""
    try:
        os.kill(child, signal.SIGKILL)
    except PermissionError:  # it runs as another user
        return False
    return True


if __name__ == "__main__":
    os.dup2(int(sys.argv[1]), 3)  # `select` cannot take a high number
    keep(3, sys.argv[2:])
