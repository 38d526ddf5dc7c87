"""Adds to the OpenAPI document what FastAPI cannot see: each route's scope, and the meanings of fields."""

from collections.abc import Iterable
from typing import Any

from fastapi import FastAPI

from awp_celery.declared import declared_fields
from awp_celery.open_waits import OpenWait
from awp_celery.results import RunResult, RunSummary, StepResult, Usage, Waiting
from awp_celery.runlog.loss import Loss
from awp_celery.spend import SpendRow, TenantDay
from awp_celery.web import bodies
from awp_celery.web.callers import Caller
from awp_celery.web.replies import Problem
from awp_celery.web.scopes import scope_of

_REQUESTS = (bodies.NewRun, bodies.Caps, bodies.Binary, bodies.NewFork, bodies.Signal)
_RESULTS = (RunResult, RunSummary, StepResult, Usage, Waiting, Loss, OpenWait, SpendRow, TenantDay)
_OTHER_REPLIES = (bodies.Accepted, bodies.Delivery, bodies.File, Caller, Problem)
# A parameter means the same on every route that has it, unless the route describes it itself.
_PARAMETERS = {
    "run_id": "The run's id.",
    "path": "The file's path, as the list of the run's files gives it.",
    "limit": "The most entries to list.",
    "status": "Keeps only the runs with this status.",
    "workflow": "Keeps only what belongs to this workflow.",
    "tenant": "Keeps only what belongs to this tenant.",
    "wait": "How many seconds to wait for the run to end.",
    "after": "Leaves out the events up to and including this `seq`.",
    "follow": "If this is false, the stream stops at the latest event.",
    "last-event-id": "Acts as `after`, and the higher of the two holds. A browser sends it when it connects again.",
}


class DescribedApp(FastAPI):
    """Reads the meanings from the source when the document is first asked for, so that starting costs no more."""

    def openapi(self) -> dict[str, Any]:
        if self.openapi_schema:
            return self.openapi_schema
        document = super().openapi()
        _describe_operations(document["paths"])
        _describe_fields(document["components"]["schemas"], (*_REQUESTS, *_RESULTS, *_OTHER_REPLIES))
        return document


def _describe_operations(paths: dict[str, Any]) -> None:
    for path, operations in paths.items():
        for method, operation in operations.items():
            if path != "/health":
                operation["x-scope"] = scope_of(method.upper(), path)
            for parameter in operation.get("parameters", ()):
                parameter.setdefault("description", _PARAMETERS.get(parameter["name"], ""))


def _describe_fields(schemas: dict[str, Any], shapes: Iterable[type]) -> None:
    for shape in shapes:
        properties = schemas[shape.__name__]["properties"]
        for field in declared_fields(shape):
            properties[field.name].setdefault("description", field.meaning)
