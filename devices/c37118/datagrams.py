"""The UDP sockets of streams that are sent unasked, to one address or to a multicast group."""

import ipaddress
import socket
import time
from contextlib import suppress
from typing import Any

LOOPBACK = "127.0.0.1"
LOOK_S = 0.07  # for so long a client that finds no server may hold its port, to see whether a stream is sent there
_RECEIVE_BYTES = 4 * 2**20  # the usual buffer holds three large frames


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_group(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_multicast
    except ValueError:
        return False


def receiver(host: str, port: int, interface: str = LOOPBACK) -> socket.socket:
    """Bound to an address of this machine, or joined to a group on the interface that has that address."""
    family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
    opened = socket.socket(family, kind)
    try:
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BYTES)
        if is_group(host):
            _require_ipv4(family)
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # a group has many listeners
            membership = socket.inet_aton(host) + socket.inet_aton(interface)
            opened.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        opened.bind(address)
    except OSError:
        opened.close()
        raise
    return opened


def bind_patiently(server: socket.socket, address: tuple[str, int]) -> None:
    """Outlasts a client's look at the port."""
    for _ in range(10):
        with suppress(OSError):
            return server.bind(address)
        time.sleep(LOOK_S)
    server.bind(address)


def require_route(source: str, target: str) -> None:
    """Raises `OSError` if no datagram can get from one IP address to the other."""
    if ipaddress.ip_address(source).version != ipaddress.ip_address(target).version:
        raise OSError(f"{source} and {target} are of different IP versions")
    if is_loopback(source) and not (is_loopback(target) or is_group(target)):
        raise OSError(f"{source} reaches only this machine")


def aim(sender: socket.socket, host: str, port: int, hops: int) -> Any:
    """The address for `sendto`. Raises `OSError` if sending there cannot work, which `sendto` might never say."""
    source = sender.getsockname()[0]
    found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    address = min(found, key=lambda entry: entry[0] != sender.family)[4]
    require_route(source, target := str(address[0]))
    with socket.socket(sender.family, socket.SOCK_DGRAM) as probe:
        for one in (sender, probe) if is_group(target) else ():
            _require_ipv4(sender.family)
            one.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(source))
            one.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0 if is_loopback(source) else hops)
        probe.bind((source, 0))
        probe.connect(address)  # this looks the route up, and sends nothing
    return address


def _require_ipv4(family: int) -> None:
    if family != socket.AF_INET:
        raise OSError("only IPv4 groups are supported")
