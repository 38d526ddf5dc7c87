# Generated from the code by `make reference`. Copy it, and name your copy in AWP_CONFIG.
# Every setting is at its default. Each is also a variable, which wins: AWP_LEASE_SECONDS, AWP_LIMITS__NODES.
# docs/reference/settings.md has the keys of each map, and the variables for model providers.

# --- Redis and workers ---

# The address of the fleet's Redis, such as `redis://:PASSWORD@host:6379/0`. Use `rediss://` for TLS and `sentinel://`
# for Sentinel. Without it, each command uses an embedded server on this machine.
redis_url:
# The folder where the embedded server keeps its data. By default it is `awp-celery` under `XDG_DATA_HOME`, or else
# under `~/.local/share`.
home:
# The Celery queue that clients submit to and workers take from.
queue: awp
# How many threads a worker has for steps, unless it is given `--concurrency`.
concurrency: 200
# The folder in which steps get their scratch folders. By default it is the system's temporary folder.
scratch_dir:
# An embedded client sets this for the worker that it starts. Leave it off in a fleet.
embedded: false

# --- Timeouts and processes ---

# How long a silent worker keeps its steps before they start again elsewhere. Give all workers the same value.
lease_seconds: 10
# How long a Celery message, or the callback of a round, may be overdue before a worker makes up for it.
repair_seconds: 3
# How long the broker waits before it delivers a dead worker's `awp.submit` message again. No step waits for this.
visibility_timeout_seconds: 300
# The time limit of a step that declares none.
step_timeout_seconds: 600
# Multiplies every timeout of the runs that this client submits. Raise it for a slow model.
timeout_factor: 1
# How long a child process has between SIGTERM and SIGKILL.
kill_grace_seconds: 5
# A step that is still there this long after its SIGKILL was due is failed from outside.
wedge_grace_seconds: 30
# The most processes that a worker keeps with workflows' libraries already imported, so that their code starts
# quickly. 0 turns this off.
warm_processes: 8
# How long such a process stays when it has no work.
warm_idle_seconds: 300

# --- Model calls ---

# How many more tries a model call gets after an error that may pass and is no outage, such as a 500. In an outage, it
# is also the number of tries before a fallback model is asked.
model_retries: 3
# The wait before the first of those tries, and before the first probe of a provider that is down. It doubles each
# time, though probes are at most 5 seconds apart.
model_retry_seconds: 1
# How long a step waits for a provider that is down before it fails. The wait uses none of the step's retries and none
# of its timeout.
model_outage_seconds: 900
# The most tokens of a reply, for an agent with no `max_tokens`. A model that thinks gets 25,000 more.
default_output_tokens: 4096
# Model servers, by names that you choose. The model `far/large` goes to the server `far`, as `large`. An example is
# `{near: {url: "http://localhost:8000/v1"}}`.
endpoints: {}
# Facts that replace or add to the built-in ones, by model or pattern of models. An example is `{near/small: {context:
# 16384}}`.
models: {}
# Dollars per million input and output tokens, by model, as in `{my-model: [0.5, 1.5]}`. A third and a fourth number
# are for tokens that are read from a cache, and written to it.
prices: {}
# What another library may ask a provider for under a cap, although its cost has no bound. Give names such as
# `web_search` or `previous_response_id`, routes such as `/v1/images/generations`, or patterns.
allow_unbounded: []
# Throttles over all workers, by provider, endpoint, model or pattern of models, as in `{openai: {requests_per_minute:
# 500}}`. Give all workers the same value.
model_limits: {}

# --- Tenants and retention ---

# Limits over all the runs of a tenant, which is a customer or team that runs are submitted for, as in `{acme:
# {daily_usd: 50}}`. The entry `"*"` is for each tenant that is not listed. Give all workers the same value.
tenants: {}
# How long a run is kept after it has ended. The shortest value among the workers holds.
retention_days: 14
# How long a day's totals of spend are kept after that day. The shortest value among the workers holds.
spend_retention_days: 400
# Where ended runs move, so that Redis holds only live ones: `file:///a/shared/folder` or `s3://bucket/prefix`. Every
# worker, and every process that reads runs, needs the same value.
archive_url:
# How long after its end a run moves to the archive. The shortest value among the workers holds.
archive_after_seconds: 3600
# How to reach the archive's bucket. Give its keys in the environment, and not in a file.
archive_s3:
  # The address of the service, if it is not Amazon's.
  endpoint:
  # The bucket's region.
  region:
  # The id of the access key. Give both this and the secret, or neither.
  access_key_id:
  # The secret of the access key.
  secret_access_key:

# --- Logs and traces ---

# The form of a worker's log. With `json`, each line is one object, with the ids of the run and the step.
log_format: text
# An OpenTelemetry collector that takes OTLP over HTTP, such as `http://collector:4318`. Without it, no spans are
# made.
otlp_endpoint:

# --- Tools and the sandbox ---

# The tools that no workflow may call, as names or patterns.
denied_tools: []
# A `.env` or `secrets.yaml` file with the secrets of custom tools. A secret that is not there is looked for in the
# worker's environment.
secrets_file:
# The sandbox for code that a model wrote. `auto` takes bubblewrap, or else Landlock, and refuses to run the code if
# it has neither. `none` runs it with no sandbox.
isolation: auto
# The folders that sandboxed code may read, besides Python and the system's programs.
sandbox_readable: []
# How many processes and threads sandboxed code may have.
sandbox_processes: 64
# Whether `pip.install` and `sandbox.packages` may install packages. They go into an environment of the workflow's
# own, under `home`.
allow_pip_install: false
# The host names or address ranges that the tool `http.request` may reach although they are not public.
http_allowed_hosts: []
# The service behind the tool `web.search`. Brave needs `BRAVE_API_KEY`.
search_provider:
# The address of that service, if it is not the usual one.
search_url:
# Servers of external tools, by names that you choose. Agents know each tool as `NAME.TOOL`. An example is `{docs:
# {url: "https://host/mcp"}}`.
mcp_servers: {}
# Agents behind HTTP, by the name that an agent's `executor.bridge` gives.
bridges: {}

# --- The HTTP API ---

# A bearer token for `serve` that has all rights. `awp-celery token create` makes tokens with fewer.
api_token:
# How webhooks are sent. Workers send them, so give all workers the same values.
webhook:
  # Signs each webhook, and none is sent without it. The key is the text itself, or the base64 after a leading
  # `whsec_`.
  secret:
  # The host names or address ranges of receivers that are not public. Otherwise only public addresses are called.
  allowed_hosts: []
  # How long a receiver has to answer.
  timeout_seconds: 15
  # How many more tries a webhook gets after any answer but a 2xx. The default lasts about a day.
  retries: 32
  # The wait before the first of those tries. It doubles each time, up to an hour.
  retry_seconds: 5

# --- Sizes ---

# Bounds on what a user, a model or a tool can make a process read or store. The error for input that is too large
# names the limit.
limits:
  # The size of one YAML, schema or secrets file. It also bounds all that aliases and templates add.
  yaml_bytes: 4194304
  # How deeply YAML may nest. It also bounds schemas, the starting state, signals, and what a workflow's code returns.
  yaml_depth: 64
  # The number of values in one file, with its aliases expanded. It also bounds all that aliases add.
  yaml_values: 1000000
  # The number of files in a workflow.
  bundle_files: 20000
  # The size of all of a workflow's files. It also bounds its prompts and schemas, counted once for every use.
  bundle_bytes: 67108864
  # The number of nodes in a workflow, with those of its subworkflows. It also bounds the items of a fan-out.
  nodes: 20000
  # The size of one result or one file.
  blob_bytes: 33554432
  # The number of files in a run.
  run_files: 20000
  # The size of all the files of a run.
  run_file_bytes: 268435456
  # The size of all that the agents of a run and of its child runs send each other.
  run_message_bytes: 268435456
  # The size of one tool's result. More is cut before the model sees it.
  tool_result_bytes: 131072
  # How much is kept of what an attempt's code and tools print. As much again is kept of those that fail.
  printed_bytes: 32768
  # The size of one reply from a model.
  reply_bytes: 8388608
  # The size of the body of one request to the HTTP API.
  request_bytes: 8388608
  # The processor time of each gate, which is a check of a manager's answer.
  gate_cpu_seconds: 60
  # The memory of each gate.
  gate_memory_bytes: 1073741824
