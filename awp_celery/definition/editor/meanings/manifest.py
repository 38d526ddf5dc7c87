"""The meanings of the top of workflow.awp.yaml, and of its sections `workflow`, `state` and `communication`."""

MEANINGS = {
    "Manifest": {
        "awp": "Gives the version of the protocol that the file is written for, such as 1.0.0. It must be 1.x.",
        "workflow": "Gives the workflow's name, what it says about itself, and the variables that its code needs.",
        "orchestration": (
            "Says what runs: a graph of agents, or a manager that delegates. It also holds the caps on a run."
        ),
        "state": (
            "Gives the starting values of the state, which holds a run's results by name, and says who sees "
            "what."
        ),
        "communication": "Declares the channels on which agents send each other messages.",
        "memory": "Sets up long-term memory and daily logs, which are kept between runs of this workflow.",
        "security": (
            "Sets rate limits, a circuit breaker, access to tools, and the calls that need a person's approval."
        ),
        "observability": (
            "Sets up the audit trail, the checks of a manager's files, and the scoring of a run's answer."
        ),
        "custom_tools": "Says where the workflow's own Python tools are found.",
        "dynamic_tools": "Sets the rules for generated tools, which agents write during a run.",
        "sandbox": (
            "Limits the code that a model writes. An agent whose file has a `sandbox` section uses that one "
            "instead."
        ),
        "env": "Some published workflows list their environment variables here. Move them to `workflow.env`.",
        "settings": (
            "Some published workflows put their settings here. Move your own values to "
            "`workflow.settings.custom`."
        ),
    },
    "Metadata": {
        "name": (
            "Names the workflow, in lower case and up to 64 characters. `deploy` registers it under this name, "
            "and runs with the same name share memory and rate limits."
        ),
        "version": (
            "Gives your own version of the workflow, such as 1.2.0. `validate` requires it, and a run only "
            "warns without it."
        ),
        "description": (
            "Says what the workflow does, in at most 500 characters. `validate` requires it, and a run only "
            "warns without it."
        ),
        "author": "Names who wrote the workflow.",
        "license": "Names the workflow's licence.",
        "homepage": "Gives the address of the workflow's home page.",
        "repository": "Gives the address of the workflow's source.",
        "tags": "Lists words that describe the workflow.",
        "autonomy": (
            "States the level of autonomy that the author claims, from A0 to A4. `compliance` works the level "
            "out for itself."
        ),
        "runtime": "States what the workflow needs of a runtime.",
        "dependencies": "Lists the packages, workflows and skills that the workflow needs.",
        "env": (
            "Declares the environment variables that the workflow's code gets. Their values come from the "
            "worker's secrets files or environment."
        ),
        "settings": "Holds values of your own for prompts and for this file.",
    },
    "RuntimeNeeds": {
        "python": "States the versions of Python that the workflow needs.",
        "min_awp_version": "States the oldest version of the protocol that the workflow works with.",
        "required_providers": "Lists the model providers that the workflow needs.",
        "required_capabilities": "Lists the features that the workflow needs of a runtime.",
    },
    "Dependencies": {
        "tools": "Lists the packages of tools that the workflow needs.",
        "workflows": "Lists the other workflows that it needs.",
        "skills": "Lists the skills from elsewhere that it needs.",
        "python": (
            "Lists the Python packages that it needs. To be warned of one that a worker lacks, put it in "
            "requirements.txt."
        ),
    },
    "ToolPackage": {
        "package": "Names the package.",
        "version": "States the versions that will do.",
        "registry": "Names the registry that has the package.",
    },
    "Reference": {
        "name": "Names the workflow or the skill.",
        "ref": "Says where it is found.",
        "version": "States the versions that will do.",
        "alias": "Gives it another name within this workflow.",
    },
    "Environment": {
        "required": (
            "Lists the variables that the code needs. If a worker lacks one, the run gets a warning and goes "
            "on."
        ),
        "defaults": "Gives each variable the value that it has when the worker has none.",
    },
    "Variable": {
        "name": "Names the variable. Provider keys and variables that start with `AWP_` are never passed on.",
        "description": "Says what the variable is for.",
        "sensitive": (
            "Masks the value, and its default, in what the run stores. `agent.py` and reducers still get it, "
            "but phases, custom tools and checks do not."
        ),
    },
    "WorkflowSettings": {
        "llm": "States model settings for the whole workflow.",
        "custom": (
            "Holds values of your own. A prompt can use one as `{{key}}`, and a prompt or this file as "
            "`{{settings.custom.key}}`."
        ),
    },
    "ModelSettings": {
        "default_provider": "Names the provider for agents that name none.",
        "temperature": "Gives the temperature for agents that set none.",
        "models": "Names a model for each role.",
    },
    "State": {
        "model": "Names the way in which the state is kept.",
        "initial": (
            "Gives the values that the state starts with. A value that the caller gives replaces one of the "
            "same name."
        ),
        "auto_inject": (
            "Gives values for the keys that are still absent once `initial` and the caller's values are in the "
            "state."
        ),
        "required_fields": (
            "Lists the keys that the caller should give. A run that starts without one gets a warning and goes "
            "on."
        ),
        "persistence": "Says how the state is saved to files.",
        "sharing": "Says which parts of the state each agent sees, and which fields are private.",
        "max_state_size_mb": "States the largest size of the state, in megabytes.",
        "limits": "States limits on the size of the state.",
    },
    "Persistence": {
        "enabled": "Asks for the state to be saved to files.",
        "path": "Names the folder for those files.",
        "format": "Names their format.",
        "interval": "Says when they are written.",
        "snapshot_on_completion": "Asks for a last copy when the run ends.",
    },
    "StateLimits": {
        "max_state_size_mb": "States the largest size of the state, in megabytes.",
        "max_field_size_mb": "States the largest size of one field, in megabytes.",
        "max_fields": "States the most fields that the state may have.",
    },
    "Sharing": {
        "strategy": (
            "With `full`, an agent of a graph sees all that was written before it was scheduled. With "
            "`selective`, it sees the fields that `share_output`, `share_input` or `rules` name, and all of a "
            "result of which none is named. With `isolated`, it sees only the starting values and its own "
            "`share_input`."
        ),
        "rules": "Lists who may see which fields. The rules act only in a graph, under the strategy `selective`.",
        "never_share": (
            "Lists private fields, which other agents never see and which events show as `[redacted]`. `ssn` "
            "covers that field at any depth, `intake.ssn` covers it only within `intake`, and `*` is a "
            "wildcard. The caller's result still has the value."
        ),
        "sensitive_fields": "Lists more private fields, exactly as `never_share` does.",
        "validation": "Says how strictly shared fields are checked.",
    },
    "SharingRule": {
        "from_agent": "Names the node whose result is shared, and is required.",
        "fields": "Lists the fields of that result that are shared.",
        "to_agents": "Lists the nodes that see those fields.",
        "transform": "Names a change to make to the fields as they are shared.",
    },
    "Communication": {
        "bus": "Sets the largest size of a message. Messages always travel through Redis.",
        "channels": (
            "Declares channels, each with who may use it and what its messages must hold. A channel that is not "
            "declared is open to every agent."
        ),
        "patterns": "Describes the ways in which agents are meant to talk.",
        "default_channel": (
            "Names the channel of a message that names none. A reply takes the channel of the message that it "
            "answers."
        ),
        "config": "Holds further settings for messages.",
    },
    "Bus": {
        "type": "Names the system that carries messages.",
        "persistence": "Says how long messages are kept.",
        "delivery": "Says how often a message may be delivered.",
        "ordering": "Says in which order messages are delivered.",
        "max_message_size": (
            "The content of a message may have at most this many bytes. A larger one is refused with the status "
            "413."
        ),
        "max_message_size_kb": "Sets the same limit in kilobytes, if `max_message_size` is not written.",
        "connection": "Says how to reach the system that carries messages.",
        "config": "Holds further settings for that system.",
    },
    "Channel": {
        "name": "Names the channel. Each name may be declared once.",
        "type": (
            "A `direct` message goes to one agent, and a `broadcast` to every subscriber. On a `topic`, a "
            "message to `*` goes to its followers. `request_response` is like `direct`, but the recipient may "
            "always reply."
        ),
        "description": "Says what the channel is for.",
        "acl": "Says which agents may send on the channel, and which may receive.",
        "message_schema": (
            "Gives a JSON Schema, or the path of one, that each message's content must fit. Other content is "
            "refused with the status 400."
        ),
    },
    "ChannelAccess": {
        "publishers": (
            "Lists the ids of the nodes, agents or delegates that may send. `*` is everyone, and any other "
            "sender is refused with the status 403."
        ),
        "subscribers": "Lists the ids of the nodes, agents or delegates that may receive or follow. `*` is everyone.",
    },
    "Pattern": {
        "type": "Names the pattern, such as request and response.",
        "timeout": "States how many seconds an agent waits for an answer.",
        "max_rounds": "States the most exchanges that the pattern may take.",
    },
}
