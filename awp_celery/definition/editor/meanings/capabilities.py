"""The meanings of the keys for tools, skills, sandboxes and code mode."""

MEANINGS = {
    "Capabilities": {
        "tools": "Says which tools the agent may call, how often and for how long.",
        "skills": (
            "Chooses the skills, which are Markdown files of instructions, that join the agent's system prompt."
        ),
        "data_sources": "Lists the sources of data that the agent may use.",
        "sandbox": (
            "Limits the code that this agent's model writes. If it has any key, it replaces the whole of the "
            "workflow's `sandbox` section."
        ),
        "codemode": "Lets the agent write Python that calls its other tools, and make new tools.",
        "custom_tools": (
            "Says where the workflow's own Python tools are found, as `custom_tools` in the workflow's file "
            "does."
        ),
    },
    "Tools": {
        "enabled": (
            "Grants the agent the tools in `allowed`. A manager is lent `file.read` and `file.list` without it, "
            "unless this is written as false."
        ),
        "allowed": (
            "Lists the agent's tools, by name or by a pattern such as `file.*`. An empty list means the usual "
            "tools, which leaves out `repo.fact` and those of `inbox`, `topic`, `team` and `workflow`."
        ),
        "denied": "Lists the tools, by name or pattern, that the agent may not call. A denial beats any grant.",
        "max_calls": (
            "The agent may make this many tool calls, and 0 is no cap. It has 10 rounds of calls, or 15 in code "
            "mode, or this many if that is more."
        ),
        "max_parallel": "States how many calls may run at once.",
        "timeout_per_call": (
            "A tool call may take this many seconds. Without it, each tool has its own limit, which is usually "
            "30."
        ),
        "overrides": "Sets a timeout, a cap or a rate limit for single tools, each under its whole name.",
        "tool_choice": (
            "Says whether the model's first reply must call a tool. Give `auto`, `required`, `none` or a tool's "
            "name. Without it, the model chooses."
        ),
        "parallel_calls": (
            "Tells the provider whether the model may ask for several calls in one reply. They are still made "
            "one after another."
        ),
        "namespaces": "Lists the families of tools that the agent may use.",
    },
    "ToolOverride": {
        "timeout": "A call of this tool may take this many seconds, in place of `timeout_per_call`.",
        "max_calls": "The agent may call this tool this many times. 0 is no cap.",
        "rate_limit": "The agent may call this tool this many times a minute. Further calls wait.",
    },
    "CallRate": {
        "max_calls_per_minute": "The tool may be called this many times in any 60 seconds. 0 is no limit.",
        "max_per_minute": "Sets the same limit as `max_calls_per_minute`. If both are written, the lower one holds.",
        "max_per_hour": "The tool may be called this many times in any hour. 0 is no limit.",
    },
    "SkillSelection": {
        "agent_skills": (
            "Lists the paths of more skills for this agent. Those in its own `workflow/skills/` are always "
            "loaded."
        ),
        "project_skills": "Gives the agent the skills at the top of the workflow's folder.",
        "foundation": "Asks for the runtime's basic skills.",
        "external": "Lists packages of skills from outside the workflow.",
        "load_order": "States the order in which the kinds of skill are loaded.",
    },
    "Package": {
        "name": "Names the package.",
        "version": "States the versions that will do.",
    },
    "DataSource": {
        "name": "Names the source.",
        "type": "Names the kind of source.",
        "description": "Says what the source holds.",
        "config": "Holds the settings for reaching it.",
    },
    "Sandbox": {
        "enabled": "Asks for a sandbox. Only the operator can turn isolation off, with the setting `isolation`.",
        "type": (
            "`subprocess`, `venv` and `none` all run code in the worker's sandbox. With `docker`, `wasm` or "
            "`isolate`, code is refused. An agent with code mode may not have `none`."
        ),
        "runtime": "Names the language that runs the code.",
        "timeout": (
            "One call may run code for at most this many seconds. The call itself, or the tool's own limit, may "
            "allow less."
        ),
        "max_output_bytes": (
            "This many bytes are kept of each of the code's two output streams, from its start and its end."
        ),
        "max_memory_mb": (
            "All processes of one call may use this many megabytes of memory together. It is not enforced "
            "outside Linux."
        ),
        "max_cpu_seconds": "All processes of one call may use this many seconds of processor time together.",
        "packages": (
            "Lists Python packages to install for the code, from wheels only. Nothing is installed unless the "
            "operator sets `allow_pip_install`."
        ),
        "pip_install": "If this is false, code cannot have packages installed even where the operator allows that.",
        "image": "Names the container image in which code runs.",
        "network_access": "Gives code the network, as `network.enabled` does.",
        "allowed_modules": "Lists the modules that code may import.",
        "network": "Says whether code may use the network.",
        "filesystem": "States which paths code may use.",
        "commands": (
            "Limits the commands that a shell line may have. This catches mistakes, but a permitted program can "
            "start any other."
        ),
    },
    "SandboxNetwork": {
        "enabled": "Gives code the worker's whole network, including loopback and private addresses.",
        "allowed_hosts": (
            "A list of hosts cannot be enforced. If there is one, code that would have the network is refused."
        ),
    },
    "SandboxFilesystem": {
        "read": "Lists the paths that code may read.",
        "write": "Lists the paths that code may write.",
        "deny": "Lists the paths that code may not touch.",
    },
    "SandboxCommands": {
        "allowed": (
            "Lists the only commands that a shell line may have, such as `git` or `git status`. An empty list "
            "allows all."
        ),
        "denied": "Lists the commands that a shell line may not have, such as `git push`.",
    },
    "CodeMode": {
        "enabled": (
            'Lets a `code.execute` block call the agent\'s other tools, as in `await sdk.file.read("notes.md")`. '
            "The agent's tools must be enabled too."
        ),
        "language": "Names the language of the code.",
        "sdk_surface": "Says which of the agent's tools its code may call.",
        "tool_creation": (
            "Lets the agent generate tools of its own. The workflow's file must have `dynamic_tools.enabled`."
        ),
        "tool_creation_namespace": (
            "The names of the agent's generated tools start with this. It must be in the workflow's "
            "`dynamic_tools.allowed_namespaces`."
        ),
        "max_tools": "The agent may generate at most this many tools.",
        "execution": "Says how long a code block may run.",
        "state": "Says how variables are kept from one code block to the next.",
    },
    "SdkSurface": {
        "mode": (
            "With `auto`, code may call all of the agent's tools. With `explicit`, it may call only those in "
            "`include`."
        ),
        "include": "Lists the tools, by name or pattern, that code may call under the mode `explicit`.",
        "exclude": "Lists the tools, by name or pattern, that code may not call under either mode.",
    },
    "CodeExecution": {
        "timeout": (
            "A `code.execute` call may take this many seconds, in place of `tools.timeout_per_call`. The "
            "sandbox's `timeout` still applies."
        ),
        "max_retries": "States how often a failed block is run again.",
        "capture_console": "Asks for what the code prints to be returned.",
    },
    "CodeState": {
        "enabled": "Asks for variables to be kept between blocks.",
        "backend": "Names the store that keeps them.",
    },
    "CustomTools": {
        "source_dir": (
            "Names a folder to search for tools, besides `mcp/` and `tools/`. Nothing in `workspace/` or "
            "`output/` becomes a tool."
        ),
        "auto_discovery": (
            "Finds every decorated function in those folders. If this is false, only the declared tools exist."
        ),
        "auto_inject": (
            "If this is written as true in the workflow's file, each agent whose tools are enabled gets the "
            "custom tools, whatever its `allowed` lists."
        ),
        "declarations": (
            "Declares tools by name, so that a function in any file can be one, with or without a decorator."
        ),
        "reserved_namespaces": "Lists the namespaces that custom tools may not use.",
    },
    "ToolDeclaration": {
        "fqn": (
            "Gives the tool's full name, such as `billing.refund`, and is required. A function with no "
            "decorator is found as `refund` or `billing_refund`."
        ),
        "description": "Tells the model what the tool does, in place of the function's docstring.",
        "file": "Gives the path of the Python file that has the function.",
        "parameters": (
            "Gives a JSON Schema of the arguments, with `properties`, in place of the one that is made from the "
            "function."
        ),
        "returns": "Describes what the tool returns.",
        "meta": "Holds further notes on the tool.",
    },
    "DynamicTools": {
        "enabled": (
            "Lets agents with `codemode.tool_creation` generate tools. Delegates may do so unless this is "
            "written as false."
        ),
        "persist": "Keeps generated tools for later runs of this workflow and tenant.",
        "max_total": "A run may have at most this many generated tools.",
        "code_review": (
            "Writes the code of each generated tool to the worker's log, as a warning. Nothing waits for a "
            "review."
        ),
        "allowed_namespaces": (
            "Lists the namespaces in which tools may be generated. Delegates use the first, unless their "
            "manager names another."
        ),
        "cache": "Lets an agent that generates a tool again, with the same code, get the one that exists.",
        "dry_run": "Tries each new tool in the sandbox with empty arguments, and refuses one that crashes.",
        "dry_run_timeout_seconds": "That trial may take this many seconds.",
        "timeout_seconds": (
            "A call of a generated tool may take this many seconds, unless the agent's file sets a timeout."
        ),
        "repair_attempts": (
            "A tool that is listed in a result's `tools_created`, and is refused, goes back to its agent at "
            "most this many times."
        ),
    },
    "ToolNamespace": {
        "name": "Names the namespace, which is the part of a tool's name before the dot.",
        "capabilities": (
            "Says what these tools may import. `network` allows modules such as `urllib`, and `filesystem` "
            "those such as `pathlib`. `compute` allows neither."
        ),
        "network_allowlist": "Lists the hosts that these tools may reach. Such a list cannot be enforced.",
    },
}
