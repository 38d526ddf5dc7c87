"""Other spellings in the sections that both a manifest and an agent file can have."""

from awp_celery.definition.dialects.respelling import apply_moves, move, wrap_in_list
from awp_celery.definition.syntax.document import KeyPath, YamlList, YamlMap, as_boolean, maps_at
from awp_celery.definition.syntax.report import Source

TIERS = ("long_term", "daily_log", "episodic", "semantic")
SANDBOX_CONSTRAINTS = ("max_memory_mb", "max_cpu_seconds", "max_output_bytes")


def respell_memory(source: Source) -> None:
    for path, memory in maps_at(source.root, "memory"):
        for tier in (*TIERS, "working"):
            _gather_tier(source, path, memory, tier)
        move(source, path, memory, "working", "daily_log")
        for tier in TIERS:
            move(source, path, memory, f"{tier}.type", f"{tier}.backend")
            move(source, path, memory, f"{tier}.inject_into_prompt", f"{tier}.inject")


def _gather_tier(source: Source, path: KeyPath, memory: YamlMap, tier: str) -> None:
    """Make one map of a tier that is written under `tiers`, as a boolean, or as keys like `episodic_enabled`."""
    move(source, path, memory, f"tiers.{tier}", tier)
    _expand_switch(memory, tier)
    prefix = f"{tier}_"
    flat_keys = [key for key in memory if key.startswith(prefix)]
    for key in flat_keys:
        move(source, path, memory, key, f"{tier}.{key.removeprefix(prefix)}")


def _expand_switch(section: YamlMap, key: str) -> None:
    """Read `key: true` as `key: {enabled: true}`, and likewise for false."""
    enabled = as_boolean(section.get(key))
    if enabled is not None:
        section[key] = YamlMap.of(section.lines[key], enabled=enabled)


def respell_sandbox(source: Source, pattern: str) -> None:
    apply_moves(source, ((pattern, f"constraints.{key}", key) for key in SANDBOX_CONSTRAINTS))
    for _, sandbox in maps_at(source.root, pattern):
        _expand_switch(sandbox, "network")


def respell_custom_tools(source: Source, pattern: str) -> None:
    """Split each of the specification's `{module, tools}` entries into one declaration for each tool."""
    for _, custom_tools in maps_at(source.root, pattern):
        declarations = YamlList()
        for entry, line in wrap_in_list(custom_tools, "declarations").entries():
            if not (isinstance(entry, YamlMap) and "tools" in entry):
                declarations.put(entry, line)
                continue
            for tool, tool_line in wrap_in_list(entry, "tools").entries():
                declaration = tool if isinstance(tool, YamlMap) else YamlMap.of(tool_line, fqn=tool)
                declaration.put("file", entry.get("module"), line, spelling="module")
                declarations.put(declaration, tool_line)
        if declarations:
            custom_tools["declarations"] = declarations
    apply_moves(source, [(f"{pattern}.declarations.*", "name", "fqn")])
