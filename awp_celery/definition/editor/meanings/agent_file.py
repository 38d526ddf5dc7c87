"""The meanings of the top of agent.awp.yaml, and of the sections that only an agent has."""

MEANINGS = {
    "AgentFile": {
        "awp_agent": "Gives the version of the protocol that the file is written for, such as 1.0.0. It must be 1.x.",
        "identity": "Gives the agent's id, role and description.",
        "runtime": "Names the agent's class, its part in a team, and the queue of its steps.",
        "executor": "Says what runs the agent: the built-in agent, a command, a service or your own package.",
        "model": "Chooses the model and its parameters.",
        "prompt": "Says what the model is told.",
        "output": "Gives the form of the agent's result, and says what happens to one that breaks it.",
        "vision": "Lets the agent see pictures.",
        "preprocessor": "Describes steps that prepare data before the agent runs.",
        "capabilities": "Gives the agent tools, skills, code mode and a sandbox.",
        "memory": "Changes how this agent uses the workflow's long-term memory and daily logs.",
    },
    "Identity": {
        "id": (
            "Names the agent, in snake case and up to 48 characters. Its result goes under this name in the "
            "state, so make it the same as its node's id."
        ),
        "role": (
            "Names the agent's job in a few words. An agent with no system prompt is told this. `validate` "
            "requires it."
        ),
        "description": (
            "Says what the agent does. An agent with no system prompt is told this. `validate` requires it."
        ),
        "version": "Gives your own version of the agent, such as 1.2.0.",
        "tags": "Lists words that describe the agent.",
    },
    "AgentRuntime": {
        "class_name": (
            "Names the class in the agent's `agent.py`. If that file exists, the class runs in place of the "
            "built-in agent."
        ),
        "role": (
            "A `driver` gets the `team.*` tools, with which it spawns and steers agents, and 100 rounds of "
            "calls. A `worker` never gets `team.*` or `workflow.*`. An `analyst` gets only `trace.read`, and no "
            "state, files or memory."
        ),
        "strategy_folder": "Names the folder that holds the agent's prompts and schemas.",
        "queue": "Names the Celery queue whose workers take this agent's steps. A node's `queue` wins over it.",
    },
    "Executor": {
        "type": (
            "`router` is the built-in agent, or the class in `agent.py`. `cli` runs a command with the worker's "
            "rights, and `sandbox` runs one in isolation. `bridge` calls a service over HTTP, and any other "
            "value names an installed entry point."
        ),
        "command": (
            "Gives the program and its arguments, for `cli` and `sandbox`. They may hold `{agent_dir}`, "
            "`{mcp_config}` and `{prompt}`. Without the last, the prompt comes on standard input."
        ),
        "env": "Gives the command these environment variables, for `cli` and `sandbox`.",
        "secrets": "Lists the worker's secrets that a `cli` command or an entry point gets. It gets no others.",
        "bridge": "Names the entry of the workers' setting `bridges` that has the service's address.",
        "options": "Holds values that are passed as they are to a bridge or an entry point.",
        "max_tokens": (
            "One execution may use this many tokens, which are reserved before it starts. Every type but "
            "`router` requires it, so write 0 if no model is called."
        ),
        "max_cost_usd": (
            "One execution may cost this many US dollars, which are reserved before it starts. It is required "
            "if the run declares a dollar cap."
        ),
        "repeatable": (
            "Lets an execution run again at once if its worker is lost. Otherwise the step fails as "
            "`outcome_unknown`, and only `awp-celery retry` runs it again."
        ),
        "metered": (
            "Sends a `cli` command's model calls through the worker, which holds them to the ceiling and "
            "records them. Set it to false for a command with a login of its own."
        ),
    },
    "Model": {
        "name": (
            "Names the model, and the name decides which provider is called. Without it, the agent uses the "
            "run's `--model`, else the worker's `LLM_MODEL`."
        ),
        "provider": (
            "`ollama`, `openrouter` and `workers-ai` send the model to that provider, unless its name starts "
            "with `ollama/` or a named endpoint. `openai` and `anthropic` decide only for a name that shows no "
            "provider."
        ),
        "fallback": (
            "Lists the models to try, in order, when a call has failed for a provider's reason and has used its "
            "retries. A spent budget, a timeout of the step, a refusal to answer and a missing key do not lead "
            "to one."
        ),
        "parameters": "Sets how the model samples, and how long its reply may be.",
        "reasoning": "Sets how hard the model thinks. An effort is sent only if this section is written.",
    },
    "ModelParameters": {
        "temperature": "Sets how much the model's replies vary. It is left out for a model that does not take it.",
        "max_tokens": (
            "One reply may have at most this many tokens, thinking included. Without it, a reply gets the "
            "setting `default_output_tokens`, and 25,000 more if the model is known to think."
        ),
        "top_p": (
            "The model samples only from the likeliest tokens that make up this share of the probability. It is "
            "left out for a model that does not take it."
        ),
    },
    "Reasoning": {
        "enabled": "If this is false, no effort is sent, and the model thinks as it does by default.",
        "force": "Asks for reasoning even from a model that is not known to have it.",
        "effort": (
            "Says how much the model should think. An effort that the model lacks becomes the nearest one that "
            "it has."
        ),
    },
    "Prompt": {
        "system": "Gives the system prompt, as a file in the agent's folder or as the text itself.",
        "additional": (
            "Lists more files or texts for the user message. They follow the numbered files in "
            "`workflow/prompt/`."
        ),
        "user_template": (
            "Gives a file or a text that opens the user message, in place of `workflow/prompt/00_INTRO.md`."
        ),
        "variables": (
            "Gives the values for `{{name}}` in the prompts. A value may hold `${state.a.b}`, from the state "
            "that the agent may see. An unknown placeholder stays as it is written."
        ),
        "injection_order": (
            "Orders `system_prompt`, `skills` and `memory` in the system message. It also orders "
            "`previous_agents` (the state), `user_prompt` (the prompts and the task) and `context` (the files) "
            "in the user message. Parts that are not listed come last."
        ),
    },
    "Output": {
        "format": (
            "A `json` result is an object that fits the contract. With `text` or `markdown`, the result is "
            '`{"result": text}` and has no confidence. Managers, judges and `classify` nodes always answer in '
            "JSON."
        ),
        "schema_path": (
            "Names a JSON Schema file that the result must fit, which wins over `contract`. Under the spelling "
            "`schema`, the schema may also be written in place."
        ),
        "schema_description": (
            "Names a file whose text joins the description of the output format in the prompt. Without it, "
            "`output_schema_desc/output_schema_desc.json` is used if the agent has one."
        ),
        "contract": (
            "Describes the result, as a map of fields, a JSON Schema or the path of one. It needs a numeric "
            "`confidence`, unless `needs_confidence` is false. A field may be written as its type alone."
        ),
        "validation": "Says how strictly a result is held to its schema, and what happens to one that breaks it.",
        "needs_confidence": (
            "A JSON result must have a `confidence` from 0 to 1. If this is false, none is asked for or "
            "checked."
        ),
        "validator": (
            "Names a `module:function` that is given each result which fits the schema. It returns the result "
            "to keep, or `None` to keep it as it is. If it raises `ValueError`, the result is refused with that "
            "text."
        ),
    },
    "ContractField": {
        "type": "Gives the field's type, by JSON Schema's name or by Python's.",
        "description": "Tells the model what the field should hold.",
        "required": "Refuses a result that lacks the field.",
        "shareable": "If this is false, the field is private, as with `sensitive`.",
        "sensitive": (
            "Makes the field private. Other agents never see it and events show `[redacted]`, but the caller's "
            "result has the value."
        ),
        "items": "Gives the type or the schema of each item, if the field is an array.",
        "properties": "Gives the type or the schema of each inner field, if the field is an object.",
        "enum": "Lists the only values that the field may have.",
        "minimum": "A number in this field must be at least this.",
        "maximum": "A number in this field may be at most this.",
        "max_length": "A text in this field may have this many characters, and an array this many items.",
        "default": (
            "Becomes the field's `default` in the result's schema. A result that lacks the field is not filled "
            "in."
        ),
        "examples": "Gives examples of the field's value.",
    },
    "OutputValidation": {
        "mode": (
            "`strict` refuses a result that breaks its schema. `lenient` asks for a correction but forgives the "
            "last try, and `none` does not check the schema. The confidence is checked under all three. The "
            "spelling `strict` takes true for `strict`, and false for `lenient`."
        ),
        "on_invalid": (
            "Says what follows a result that is still invalid after `max_retries`. `retry` fails the attempt as "
            "`invalid_output`, and `use_partial` forgives a broken schema. `skip` leaves no state entry, and "
            "`abort` aborts the run. Under the spelling `on_failure`, `error` means `retry`, and `warn` and "
            "`passthrough` mean `use_partial`."
        ),
        "max_retries": (
            "An invalid result is sent back to the model, with its fault, this many times within one attempt. "
            "The default is 3 in a section that has `strict` or `on_failure`."
        ),
        "retry_prompt": (
            "Gives the words that follow the fault when a result is sent back, in place of the built-in ones."
        ),
    },
    "Vision": {
        "enabled": (
            "Sends the agent the pictures among the run's files and in the workflow's `data/`, and those that "
            "its tools give. The run warns of each picture that is left out."
        ),
        "model": "Names the model that the agent uses while vision is enabled, in place of its own.",
        "max_images": (
            "One request holds at most this many pictures. A picture from a tool takes the place of the oldest."
        ),
        "max_size_mb": "A picture of more than this many megabytes is left out.",
        "supported_formats": "Narrows the formats that are sent. Without it, they are PNG, JPEG, GIF and WebP.",
    },
    "Preprocessor": {
        "enabled": "Asks for the steps to be run.",
        "pipeline": "Names the set of steps.",
        "steps": "Lists the steps.",
    },
}
