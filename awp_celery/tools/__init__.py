"""What agents can call, who may call it, and the files that it works on.

A tool is a name, a JSON Schema of its arguments, and a function. The function is handed a `Call` and the checked
arguments, and gives its data or raises `ToolError`. It does not count, journal or retry its calls:
`steps.tool_calls` does that for every tool, and relies on what each says of itself, above all whether it is
`repeatable`. No code that a model or a workflow's author wrote runs in the worker's own process.

Read `types.py` first, then `arithmetic.py`, which is the smallest family of tools, and then `registry.py`.

The registry gathers tools from these sources:
- Built in: `arithmetic`, `board`, `code`, `files`, `packages`, `repo_fact`, `shell`, `web`, `memory/` and `messages/`.
  Each lists its tools as `TOOLS`, and `names` repeats their names for validation.
- Python functions, which `functions` runs in a subprocess. `custom` and `tool_module` find a workflow's own, and
  `plugins` the operator's. `signatures` describes plain types from source. For the others, `imported_files` has a
  subprocess use `imported_function`, which also makes a call's values, with Pydantic in `typed_parameters`.
  `missing_imports` tells which other files to try, so that a run warns of one that cannot load.
- The operator's MCP servers: `mcp_servers`, `mcp_session`, `mcp_results` and `mcp_launcher`.
- Agents, which write them during a run: `generated/`.

The other modules serve the tools:
- `errors` has `ToolError`, which the agent gets as a result with a status.
- `access` says which tools an agent may call. `arguments`, `slips` and `schemas` check what it sends.
- `workspace` is a step's view of the run's files. `content` and `file_checks` look at what is in them.
- `confined` runs a model's code in the sandbox, and `sdk` shows that code the other tools.
- `fetch` makes an HTTP request to an address that `addresses` allows. `search` asks a search provider through it,
  in one of `search_languages`.
- `secrets` reads the worker's secrets, and masks them in whatever is stored. `secret_names` tells which are.
- `unmatched`, `near_names` and `idle_guards` find the guards whose pattern matches no tool.
"""
