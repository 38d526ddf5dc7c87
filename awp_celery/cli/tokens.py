"""The commands that give each caller of the HTTP API a token of its own."""

from typing import Annotated

import typer
from typer import Argument, Option

import awp_celery
from awp_celery.cli import completion, display
from awp_celery.cli.display import say, show
from awp_celery.cli.parameters import AsJson
from awp_celery.errors import InvalidInput

app = typer.Typer(
    name="token",
    help="Create, list and revoke tokens for callers of the HTTP API.",
    epilog="Example: awp-celery token create shop --tenant acme --scope submit --scope read",
    no_args_is_help=True,
)

Name = Annotated[str, Argument(metavar="NAME", help="Who holds the token.")]


@app.command(epilog="Example: awp-celery token create shop --tenant acme --scope submit --scope read")
def create(
    name: Name,
    scope: Annotated[
        list[str] | None,
        Option("--scope", metavar="SCOPE", help="submit, read, approve or manage. Repeat it for several."),
    ] = None,
    tenant: Annotated[str | None, Option(metavar="NAME", help="Hold it to this tenant's runs.")] = None,
    workflow: Annotated[
        str | None,
        Option(
            metavar="NAME", help="Hold it to this workflow's runs.", autocompletion=completion.deployed_names
        ),
    ] = None,
) -> None:
    """Print a new token. It is shown only this once."""
    scopes = _checked_scopes(scope or [])
    _check_names(name, tenant, workflow)
    with awp_celery.Client() as client:
        link = client._link
        is_first = not link.store.tokens.exist()
        deployed = link.store.bundles.deployed_names()
        show(link.store.tokens.create(name, tenant, workflow, scopes))
    if workflow and workflow not in deployed:
        say(f"No workflow is deployed as {workflow} yet (deployed: {', '.join(deployed) or 'none'}).")
    if link.embedded:
        say("AWP_REDIS_URL is not set, so the token is for this machine's embedded server.")
    if is_first and not link.settings.api_token:
        say("From now on the API and the console ask everyone for a token, on this machine too.")


@app.command("list", epilog="Example: awp-celery token list --json")
def list_tokens(as_json: AsJson = False) -> None:
    """List the tokens' names, and what each may do."""
    from awp_celery.results import instant

    with awp_celery.Client() as client:
        grants = client._link.store.tokens.grants()
    if as_json:
        listed = [
            {
                "name": each.name,
                "tenant": each.tenant,
                "workflow": each.workflow,
                "scopes": each.scopes,
                "created": instant(each.created_ms),
            }
            for each in grants
        ]
        show(display.as_json(listed))
        return
    rows = [("NAME", "TENANT", "WORKFLOW", "SCOPES", "CREATED (UTC)")]
    for each in grants:
        created = f"{instant(each.created_ms):%Y-%m-%d %H:%M:%S}"
        rows.append(
            (each.name, each.tenant or "(any)", each.workflow or "(any)", ",".join(each.scopes), created)
        )
    show(display.table(rows))


@app.command(epilog="Example: awp-celery token revoke shop")
def revoke(name: Name) -> None:
    """End a token, and any stream that is open with it. Its runs go on."""
    with awp_celery.Client() as client:
        link = client._link
        was_stored = link.store.tokens.revoke(name)
        names_left = [each.name for each in link.store.tokens.grants()]
    if not was_stored:  # What was given is not repeated, since it may be the token itself.
        raise InvalidInput(f"No token has that name. The names are: {', '.join(names_left) or 'none'}.")
    say(f"The token {name} is revoked.")
    if not (names_left or link.settings.api_token):
        say("It was the last. A server on loopback with no AWP_API_TOKEN is now open to its whole machine.")


def _checked_scopes(given: list[str]) -> tuple[str, ...]:
    """The scopes in their usual order, each once."""
    from awp_celery.definition.syntax.problems import suggest
    from awp_celery.store.tokens import SCOPES

    remedy = f"Give --scope once for each that it needs of: {', '.join(SCOPES)}."
    if not given:
        raise InvalidInput("A token with no scope could do nothing.", remedy=remedy)
    for scope in given:
        if scope not in SCOPES:
            raise InvalidInput(f"{scope!r} is not a scope.", remedy=suggest(scope, SCOPES, remedy))
    return tuple(scope for scope in SCOPES if scope in given)


def _check_names(name: str, tenant: str | None, workflow: str | None) -> None:
    """Refuse an empty limit too, which an unset shell variable gives, so that it is not taken for no limit."""
    from awp_celery.fleet.submit.submission import check_name
    from awp_celery.store.tokens import LOCAL, OPERATOR

    check_name(name, "a token")
    if name in (OPERATOR, LOCAL):
        raise InvalidInput(f"{name} is what a caller with no stored token is called. Choose another name.")
    if tenant is not None:
        check_name(tenant, "a tenant")
    if workflow is not None and not (workflow.strip() and workflow.isprintable()):
        raise InvalidInput(f"{workflow!r} cannot name a workflow. Give the name that `deploy` printed.")
