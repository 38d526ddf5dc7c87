"""Checks the channels of `communication`, and reads the schemas that they name by path."""

import json

from awp_celery.definition.checks.schema import schema_fault
from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.loading.output_schema import read_schema_file
from awp_celery.definition.models.communication import Channel
from awp_celery.definition.models.manifest import Manifest
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.report import Place, Source
from awp_celery.limits import Limits


def with_channel_schemas(manifest: Manifest, source: Source, bundle: Bundle, limits: Limits) -> Manifest:
    """The manifest, with the path of each channel's schema replaced by the schema itself."""
    if not manifest.communication.channels:
        return manifest
    channels = {}
    for index, channel in enumerate(manifest.communication.channels):
        path = ("communication", "channels", index)
        if channel.name in channels:
            message = f"The channel `{channel.name}` is declared twice."
            source.at(*path, "name").error(rule_names.CHANNEL, message, "Rename one, or merge them.")
        channels[channel.name] = _with_schema(channel, source.at(*path, "message_schema"), bundle, limits)
    communication = manifest.communication.model_copy(update={"channels": tuple(channels.values())})
    return manifest.model_copy(update={"communication": communication})


def _with_schema(channel: Channel, place: Place, bundle: Bundle, limits: Limits) -> Channel:
    schema = channel.message_schema
    if isinstance(schema, str):
        if file := bundle.find(schema):
            place = Place(file, None, place.report)
            schema = read_schema_file(bundle, place, limits, rule_names.CHANNEL)
        else:
            message = f"The schema {schema} is not in the workflow's folder."
            place.error(rule_names.CHANNEL, message, "Correct the path, or write the schema here.")
    if isinstance(schema, dict) and (fault := schema_fault(json.dumps(schema))):
        place.error(rule_names.CHANNEL, *fault)
    return channel.model_copy(update={"message_schema": schema})
