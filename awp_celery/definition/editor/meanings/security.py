"""The meanings of the keys under `security`."""

_BREAKER_RULES = {
    "failure_threshold": (
        "The breaker opens after this many failed attempts in a row. An agent's step then fails as "
        "`circuit_open`, with no call and no retry."
    ),
    "reset_timeout": "An open breaker lets trial attempts through after this many seconds.",
    "half_open_max_calls": (
        "This many trial attempts are let through at a time. A success closes the breaker, and a failure opens "
        "it again."
    ),
}
_RATES = {
    "max_calls_per_minute": "This many attempts at agents' steps may start in any 60 seconds. 0 is no limit.",
    "max_llm_calls_per_minute": "This many model calls may start in any 60 seconds. 0 is no limit.",
    "max_tool_calls_per_minute": "This many tool calls may start in any 60 seconds. 0 is no limit.",
    "max_tokens_per_minute": (
        "Model calls may use this many tokens in any 60 seconds, and 0 is no limit. A call counts as the tokens "
        "that it reserved until it ends, and then as those that were billed."
    ),
}

MEANINGS = {
    "Security": {
        "circuit_breaker": (
            "Stops calling agents for a while after several failures in a row. It holds across all workers and "
            "runs."
        ),
        "rate_limit": (
            "Limits how fast all runs with this workflow's name work together. A step that meets a limit waits, "
            "and does not fail."
        ),
        "access_control": "Denies or narrows the tools of agents, whatever their own files grant.",
        "approval": "Makes calls of certain tools wait until a person approves them.",
        "share_across_tenants": (
            "Lets the runs of all tenants use one memory, and the same curated notes and persisted tools. "
            "Otherwise each tenant has its own."
        ),
        "secrets": "Says where secrets come from.",
        "secrets_backend": "Names the store that secrets come from.",
        "audit_security_events": "Asks for a separate record of security events.",
    },
    "BreakerRules": _BREAKER_RULES,
    "CircuitBreaker": {
        **_BREAKER_RULES,
        "enabled": "Turns the breaker on.",
        "per_agent": (
            "Gives each agent a breaker of its own, if this is true or a section with the three numbers. A "
            "`fallback_agent` needs this to stand in while another agent's breaker is open."
        ),
        "per_tool": "Asks for a breaker for each tool.",
        "monitored_exceptions": "Lists the errors that count as failures.",
    },
    "Rates": _RATES,
    "RateLimit": {
        **_RATES,
        "enabled": (
            "Turns the limits on. A section that is spelt `rate_limiting`, and has a map under `per_agent` or "
            "`per_tool`, is on without it and has only the limits that it names."
        ),
        "per_agent": (
            "If this is true, each agent has the four limits to itself. A section of limits here holds for each "
            "agent, beside the shared ones. All delegates count as one agent."
        ),
        "per_tool": (
            "Limits the calls a minute of tools. Give one number for every tool, or a map from a tool's whole "
            "name to its limit. In a map, the entry `max_calls_per_minute` holds for each tool that is not "
            "named."
        ),
        "burst_multiplier": "States how far a burst may pass a limit.",
    },
    "AccessControl": {
        "enabled": "Turns the rules on.",
        "default_policy": (
            "With `deny`, an agent may call only the tools that a rule's `allowed_tools` lists for it. With "
            "`allow`, an agent that no rule matches keeps its tools."
        ),
        "rules": (
            "Lists the rules. Every rule that matches an agent applies, but a subworkflow needs rules of its "
            "own."
        ),
        "agent_policies": "States a policy for each agent. Write `rules` instead.",
    },
    "AccessRule": {
        "agent": (
            "Gives the id, or a pattern of ids, of the nodes, agents or delegates that the rule is for. A "
            "manager's id is `manager`."
        ),
        "deny_tools": (
            "Lists the tools, by name or pattern, that these agents may not call. A denial beats any grant."
        ),
        "allowed_tools": (
            "Narrows these agents' tools to those that are listed, by name or pattern. It grants nothing that "
            "they do not have."
        ),
        "override": "States an exception to the rule.",
    },
    "Secrets": {
        "provider": "Names the store that secrets come from.",
        "path": "Names the file that holds them.",
        "required": (
            "Lists the secrets that the workflow needs. To be warned of a missing one, list it in "
            "`workflow.env.required`."
        ),
        "never_log": "Asks for secrets to be kept out of logs.",
    },
    "Approval": {
        "tools": (
            "Lists the tools, by name or pattern, each call of which waits for a person's answer. This holds in "
            "subworkflows too. If an entry matches no tool, each tool that it nearly names needs approval."
        ),
        "timeout": (
            "A call waits for its answer for this many seconds, or for a time such as `2h` or `3d`, and is then "
            "refused. Without it, the call waits until it is answered."
        ),
    },
}
