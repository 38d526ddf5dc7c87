# Every setting, at its default. Name a copy with AWP_CONFIG. Each is also a variable, which wins:
# AWP_LEASE_SECONDS, AWP_LIMITS__NODES. Maps are written as JSON there. Provider keys are variables only.

# The fleet's Redis; docs/reference/operations.md has the forms for TLS and Sentinel. Unset: an embedded server.
redis_url:
# Where the embedded server keeps its data. Unset: awp-celery under XDG_DATA_HOME or ~/.local/share.
home:
# The Celery queue that clients submit to and workers take from.
queue: awp
# Threads in a worker, unless --concurrency is given.
concurrency: 200
# Where steps get their scratch folders. Unset: the system's temporary folder.
scratch_dir:

# A dead worker's steps start again elsewhere after this long. Give all workers the same value.
lease_seconds: 10
# How long a message or a chord's callback may be overdue before the reaper steps in.
repair_seconds: 3
# When the broker delivers a dead worker's `awp.submit` message again. No step waits for this.
visibility_timeout_seconds: 300
# For a step that declares no timeout.
step_timeout_seconds: 600
# Multiplies every timeout of the runs that this client submits.
timeout_factor: 1
# Between SIGTERM and SIGKILL to a child process.
kill_grace_seconds: 5
# A step that is still there this long after its SIGKILL was due is failed from outside.
wedge_grace_seconds: 30
# The most processes that a worker keeps with workflows' libraries imported, to fork their code from. 0 turns this off.
warm_processes: 8
# Such a process leaves when it has had no job for this long.
warm_idle_seconds: 300

# Tries after a model call's first, for errors that may pass and are no outage. Also the tries before a fallback.
model_retries: 3
# The wait before the first of those, and before the first probe in an outage. It doubles each time.
model_retry_seconds: 1
# How long a provider's outage may delay a step before it fails.
model_outage_seconds: 900
# The output cap for an agent with no max_tokens. A model that thinks gets 25,000 more.
default_output_tokens: 4096
# Model servers by name. The model far/large goes to the server far, as large. wire is chat, responses or messages.
# {near: {url: "http://localhost:8000/v1"}, far: {url: "https://host/v1", wire: responses, key_variable: FAR_KEY}}
endpoints: {}
# Facts that replace or add to those in the table of models, by model or pattern of models. docs/reference/models.md has the keys.
# {near/small: {context: 16384, thinks: by_default}, azure/prod: {like: gpt-6.1-terra}}
models: {}
# Dollars per million input and output tokens, by model: {my-model: [0.5, 1.5]}
# A third and a fourth number are for tokens that are read from a cache, and written to it.
prices: {}
# What a library may ask for under a cap, although its cost has no bound: names such as web_search or
# previous_response_id, routes such as /v1/images/generations, or patterns. docs/reference/any-agent.md has the list.
allow_unbounded: []
# Limits across all workers, by provider, endpoint, model or pattern of models. Give all workers the same value.
# {openai: {requests_per_minute: 500, tokens_per_minute: 200000}, "claude-*": {in_flight: 8}}
model_limits: {}
# Limits over all of a tenant's runs. "*" is for each tenant that is not listed. Give all workers the same value.
# {acme: {concurrency: 20, daily_tokens: 5000000, daily_usd: 50}, "*": {concurrency: 5}}
tenants: {}
# How long a run is kept after it has ended. The shortest value among the workers holds.
retention_days: 14
# How long a day's totals of spend are kept after that day. The shortest value among the workers holds.
spend_retention_days: 400
# Where ended runs move, so that Redis holds only what is alive: file:///a/shared/folder or s3://bucket/prefix.
# Every worker, and every process that reads runs, needs the same one. See docs/reference/archive.md.
archive_url:
# How long after its end a run moves there. The shortest value among the workers holds.
archive_after_seconds: 3600
# How to reach that bucket. What is left out comes from the AWS_* variables. Give the keys in the environment.
archive_s3:
  endpoint:
  region:
  access_key_id:
  secret_access_key:

# A worker's log: text, or json for one object a line with run and step ids.
log_format: text
# An OpenTelemetry collector that takes OTLP over HTTP, such as http://collector:4318. Unset: no spans are made.
otlp_endpoint:

# Tools that no workflow may call. Names or patterns; in a variable, separated by commas.
denied_tools: []
# Secrets for custom tools, as a .env or secrets.yaml file. The worker's environment is looked in too.
secrets_file:
# For model-written code: auto (bubblewrap, else Landlock, else refuse), bubblewrap, landlock, or none.
isolation: auto
# Folders that it may read, besides Python and the system's programs.
sandbox_readable: []
# How many processes and threads it may have.
sandbox_processes: 64
# Whether pip.install and sandbox.packages may install into a workflow's own environment, under `home`.
allow_pip_install: false
# Host names or address ranges that http.request may reach although they are not public.
http_allowed_hosts: []
# For web.search: duckduckgo, searxng or brave (with BRAVE_API_KEY), and its address where that is not the usual one.
search_provider:
search_url:
# External tools, offered as <name>.<tool>: {docs: {url: ..., headers: {}}, git: {command: [...], env: {}}}
mcp_servers: {}
# Agents behind HTTP, by the name that an agent's `executor.bridge` gives: {coder: {url: ..., token: ...}}
bridges: {}
# An embedded client sets this for its own worker. Leave it off in a fleet.
embedded: false

# A bearer token of `serve` with all rights. `awp-celery token create` makes tokens with fewer.
api_token:
# Workers send webhooks, so give them all the same values.
webhook:
  secret:  # signs each one: whsec_ and base64, or any other text as it is
  allowed_hosts: []  # receivers that are not public: host names or address ranges
  timeout_seconds: 15
  retries: 32  # about a day
  retry_seconds: 5  # doubles each time, up to an hour

limits:
  yaml_bytes: 4194304  # one YAML, schema or secrets file; also all that aliases and templates add
  yaml_depth: 64  # also of schemas, the starting state, signals, and what a workflow's code returns
  yaml_values: 1000000  # in one file with its aliases expanded; also all that aliases add
  bundle_files: 20000
  bundle_bytes: 67108864  # also prompts and schemas, counted for every use
  nodes: 20000  # with those of subworkflows
  blob_bytes: 33554432  # one result or file
  run_files: 20000
  run_file_bytes: 268435456
  run_message_bytes: 268435456  # all that the agents of a run and its children send each other
  gate_cpu_seconds: 60  # for each completion gate
  gate_memory_bytes: 1073741824
  tool_result_bytes: 131072  # more is cut before the model sees it
  printed_bytes: 32768  # of what an attempt's code and tools print; as much again is kept of those that fail
  request_bytes: 8388608  # the body of one HTTP request
  reply_bytes: 8388608  # one model reply
