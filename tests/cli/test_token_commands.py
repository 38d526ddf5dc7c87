import json

import pytest

from awp_celery import Client, InvalidInput
from awp_celery.fleet.checks.doctor import examine
from awp_celery.settings import load_settings


@pytest.fixture(autouse=True)
def on_server(server, monkeypatch):
    monkeypatch.setenv("AWP_REDIS_URL", server.url)


def test_a_token_is_printed_once_listed_and_revoked(cli):
    made = cli("token", "create", "shop", "--tenant", "north", "--scope", "read", "--scope", "submit")
    (token,) = made.stdout.splitlines()
    with Client() as client:
        assert client._link.store.tokens.find(token).name == "shop"
    (listed,) = json.loads(cli("token", "list", "--json").stdout)
    table = cli("token", "list").stdout

    assert "ask everyone for a token" in made.stderr
    assert listed.pop("created")
    assert listed == {"name": "shop", "tenant": "north", "workflow": None, "scopes": ["submit", "read"]}
    assert table.splitlines()[1].split()[:4] == ["shop", "north", "(any)", "submit,read"]
    assert token not in table + made.stderr
    assert "It was the last" in cli("token", "revoke", "shop").stderr
    assert json.loads(cli("token", "list", "--json").stdout) == []


@pytest.mark.parametrize(
    ("words", "told"),
    [
        (["shop"], "no scope.*submit, read, approve, manage"),
        (["shop", "--scope", "aprove"], "not a scope.*approve"),
        (["shop", "--scope", "read,submit"], "not a scope"),
        (["my shop", "--scope", "read"], "cannot name a token"),
        (["AWP_API_TOKEN", "--scope", "read"], "Choose another name"),
        (["shop", "--scope", "read", "--tenant", ""], "cannot name a tenant"),
        (["shop", "--scope", "read", "--tenant", "*"], "cannot name a tenant"),
        (["shop", "--scope", "read", "--workflow", ""], "cannot name a workflow"),
    ],
)
def test_a_mistake_makes_no_token(cli, server, words, told):
    with pytest.raises(InvalidInput, match=told):
        cli("token", "create", *words)

    assert server.redis.keys() == []


def test_a_name_is_given_once(cli):
    cli("token", "create", "shop", "--scope", "read")
    with pytest.raises(InvalidInput, match="token revoke shop"):
        cli("token", "create", "shop", "--scope", "manage")

    assert [each["scopes"] for each in json.loads(cli("token", "list", "--json").stdout)] == [["read"]]


def test_a_token_given_in_place_of_its_name_is_not_repeated(cli):
    token = cli("token", "create", "shop", "--scope", "read").stdout.strip()
    with pytest.raises(InvalidInput, match="The names are: shop") as refused:
        cli("token", "revoke", token)

    assert token not in str(refused.value)


def test_a_workflow_that_is_not_deployed_is_pointed_out(cli):
    made = cli("token", "create", "desk", "--workflow", "reveiw", "--scope", "read")
    findings = [each for each in examine(load_settings()) if each.check == "tokens"]

    assert "No workflow is deployed as reveiw" in made.stderr
    assert [(each.level, "desk" in each.message) for each in findings] == [("ok", True), ("warning", True)]
