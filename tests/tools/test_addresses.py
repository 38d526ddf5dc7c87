"""The check alone: nothing here is resolved or connected to."""

import pytest

from awp_celery.tools.addresses import is_public, literal, may_reach

NOT_PUBLIC = """
    127.0.0.1 127.1 2130706433 0x7f000001 0x7f.1 0177.0.0.1 127.0.0.1. 0 0.0.0.0 10.1.2.3 172.16.0.1 192.168.1.1
    169.254.0.7 100.64.0.1 192.0.0.192 198.18.0.1 224.0.0.1 240.0.0.1 255.255.255.255
    :: ::1 [::1] fe80::1%eth0 fc00::1 fec0::1 ff0e::1 2001:db8::1 ::ffff:127.0.0.1 ::ffff:a00:1 ::127.0.0.1
    ::ffff:0:a00:1 64:ff9b::a00:1 64:ff9b:1::1 2002:7f00:1:: 2001::1
"""


@pytest.mark.parametrize("host", NOT_PUBLIC.split())
def test_not_public(host):
    assert not is_public(literal(host))


@pytest.mark.parametrize("host", ["11.0.0.1", "172.32.0.1", "2600::1", "::ffff:11.0.0.1", "64:ff9b::b00:1"])
def test_public(host):
    assert is_public(literal(host))


@pytest.mark.parametrize("host", ["example.test", "127.0.0.1.example.test", "cafe", ""])
def test_a_name_is_no_address(host):
    assert literal(host) is None


@pytest.mark.parametrize(
    ("host", "address", "entry", "allowed"),
    [
        ("wiki.test", "10.0.0.5", "10.0.0.0/8", True),
        ("wiki.test", "::ffff:10.0.0.5", "10.0.0.5", True),
        ("wiki.test", "fc00::5", "fc00::/7", True),
        ("wiki.test", "192.168.0.5", "10.0.0.0/8", False),
        ("Wiki.Test.", "10.0.0.5", "wiki.test", True),
        ("a.corp.test", "10.0.0.5", "*.corp.test", True),
        ("notcorp.test", "10.0.0.5", "*.corp.test", False),
        ("wiki.test.other.test", "10.0.0.5", "wiki.test", False),
        ("wiki.test", "10.0.0.5", "10.*", True),
        ("10.other.test", "127.0.0.1", "10.*", False),
        ("wiki.test", "10.0.0.5", "", False),
    ],
)
def test_what_the_operator_allows(host, address, entry, allowed):
    assert may_reach(host, literal(address), [entry]) is allowed
