"""The meanings of the keys under `memory`, which both a workflow's file and an agent's can have."""

_TIER = {
    "backend": "Names the store for this kind of memory.",
    "path": "Names the file or folder for this kind of memory.",
    "inject": "Asks for this kind of memory to go into prompts.",
}

MEANINGS = {
    "Memory": {
        "enabled": (
            "If this is false, the memory tools are refused and no memory goes into a prompt. Each switch in "
            "this section is off if either the workflow's file or the agent's turns it off."
        ),
        "workspace_dir": "Names the folder of the memory's files.",
        "long_term": (
            "Sets up long-term memory. It is one text: the folder's `workspace/MEMORY.md`, followed by what "
            "runs have added."
        ),
        "daily_log": "Sets up the daily logs, of which there is one for each day in UTC.",
        "episodic": "Sets up a memory of earlier runs' results.",
        "semantic": "Sets up a memory that is searched by meaning.",
        "curation": "Sets a schedule on which daily logs are copied to long-term memory.",
        "search_enabled": "If this is false, `memory.search` is refused.",
        "access_control": "States which agent may read or write which kind of memory.",
    },
    "LongTerm": {
        **_TIER,
        "enabled": "If this is false, long-term memory cannot be read or written.",
        "inject": "Puts the start of long-term memory into the agent's system prompt.",
        "max_tokens": (
            "The prompt gets at most this many tokens of long-term memory, counted at 4 characters each. An "
            "agent's value wins over the workflow's."
        ),
        "auto_curate": "Asks for daily logs to be copied to long-term memory by themselves.",
        "curate_interval": "States how often that is done.",
    },
    "DailyLog": {
        **_TIER,
        "enabled": "If this is false, the daily logs cannot be read or written.",
        "auto_write": (
            "Writes each agent's result to the day's log, with each field cut at 200 characters. This happens "
            "only if the workflow's file has a `memory` section."
        ),
        "retention_days": "A day's log is kept for this many days, or for ever if this is 0.",
    },
    "Episodic": {
        **_TIER,
        "enabled": "Asks for episodic memory.",
        "max_entries": "States the most entries that it keeps.",
    },
    "Semantic": {
        **_TIER,
        "enabled": "Asks for semantic memory.",
        "collection": "Names its collection in the store.",
        "embedding_model": "Names the model that makes its embeddings.",
        "config": "Holds further settings for the store.",
    },
    "Curation": {
        "enabled": "Asks for memory to be curated on a schedule.",
        "schedule": "Says when that is done.",
        "days": "States how many days of logs are read.",
    },
}
