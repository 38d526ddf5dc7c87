"""Which addresses a model may reach. Nothing here resolves a name or opens a connection."""

import socket
from collections.abc import Iterable
from contextlib import suppress
from fnmatch import fnmatchcase
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

Address = IPv4Address | IPv6Address

_GLOBAL_UNICAST = ip_network("2000::/3")
_NAT64 = ip_network("64:ff9b::/96")
# These are not public, although some or all releases of Python call them global.
_SPECIAL = tuple(
    ip_network(block)
    for block in (
        "168.63.129.16/32",  # Azure's host agent
        "192.0.0.0/24",  # protocol assignments
        "192.88.99.0/24",  # 6to4 relays
        "2001::/23",  # protocol assignments, with Teredo
        "2002::/16",  # 6to4
        "3fff::/20",  # documentation
    )
)


def literal(host: str) -> Address | None:
    """The address that `host` spells, in any form that a resolver accepts, or None for a name."""
    with suppress(ValueError):
        return ip_address(host.strip("[]").partition("%")[0])
    with suppress(OSError, ValueError):
        return IPv4Address(socket.inet_aton(host.removesuffix(".")))  # 127.1, 0x7f.0.0.1, 2130706433
    return None


def is_public(address: Address) -> bool:
    address = _destination(address)
    if address.version == 6 and address not in _GLOBAL_UNICAST:
        return False
    return address.is_global and not address.is_multicast and not any(address in each for each in _SPECIAL)


def may_reach(host: str, address: Address, allowed: Iterable[str]) -> bool:
    """Whether a request may go to `address`, which is where the URL's `host` leads.

    A public address always may. `allowed` has the operator's further names, patterns and ranges.
    """
    return is_public(address) or any(_allows(entry, host, address) for entry in allowed)


def _allows(entry: str, host: str, address: Address) -> bool:
    try:
        block = ip_network(entry.strip("[]"), strict=False)
    except ValueError:
        pattern = entry.lower().removesuffix(".")
        # `10.*` is meant for addresses, and anyone can register the name 10.example.com.
        if pattern.replace("*", "").replace(".", "").isdigit():
            return fnmatchcase(str(_destination(address)), pattern)
        return bool(pattern) and fnmatchcase(host.lower().removesuffix("."), pattern)
    return address in block or _destination(address) in block


def _destination(address: Address) -> Address:
    """The IPv4 address that an IPv6 one stands for. Any other address is given back as it is."""
    if isinstance(address, IPv6Address) and (address.ipv4_mapped is not None or address in _NAT64):
        return IPv4Address(address.packed[-4:])
    return address
