"""Reads an agent: its YAML file, then the prompts, skills, schema and code beside it."""

import posixpath
import re

from awp_celery.definition.checks.agent import check_agent_code, check_agent_file
from awp_celery.definition.checks.executor import check_executor
from awp_celery.definition.checks.inert_keys import warn_of_inert_keys
from awp_celery.definition.dialects.agent import respell_agent
from awp_celery.definition.files.agent_folder import AgentFolder
from awp_celery.definition.loading.binding import bind
from awp_celery.definition.loading.output_schema import declares_output, resolve_output
from awp_celery.definition.loading.skills import agent_skills, find_skill
from awp_celery.definition.models.agent_file import AgentFile
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.report import EACH_USE, Place, Source
from awp_celery.definition.workflow import Agent, Skill
from awp_celery.limits import Limits

_DEFAULT_SYSTEM_PROMPT = "instructions/SYSTEM_PROMPT.md"
_INTRO = "prompt/00_INTRO.md"
_NUMBERED = re.compile(r"\d\d_[^/]*\.md")
_SCHEMA_DESCRIPTION = "output_schema_desc/output_schema_desc.json"
# One word with a suffix, or several with a slash in the first and a text file's suffix on the last.
_LOOKS_LIKE_PATH = re.compile(r"\S+\.[a-z0-9]{1,8}|[^\s/\\]*[/\\].*\.(md|txt)", re.IGNORECASE)


def read_agent_file(source: Source) -> AgentFile:
    """The agent file's model, after the checks that need no other file."""
    respell_agent(source)
    file = bind(AgentFile, source)
    check_agent_file(file, source)
    warn_of_inert_keys(file, source)
    return file


def check_declares_output(file: AgentFile, source: Source, folder: AgentFolder | None) -> None:
    if file.output.format == "json" and not declares_output(file.output, folder):
        source.at("output").breach(
            rule_names.OUTPUT_CONTRACT,
            "The agent has no output contract.",
            "List its fields under `output.contract`, with a numeric `confidence`.",
        )


def read_agent(source: Source, folder: AgentFolder, limits: Limits) -> Agent:
    """The agent with all that its folder holds for it. Its texts count against the workflow's size limit."""
    file = read_agent_file(source)
    code = folder.bundle.find(f"{folder.path}/agent.py")
    check_executor(file, source, has_code=code is not None)
    if code:
        check_agent_code(folder.text(code), code, file.runtime.class_name, source.report)
    output = resolve_output(file.output, source, folder, limits)
    agent = Agent(
        id=file.identity.id,
        folder=folder.path,
        file=file,
        system_prompt=_system_prompt(file, source, folder, has_code=code is not None),
        intro=_intro(file, source, folder),
        additional=_additional(file, source, folder),
        skills=_skills(file, source, folder),
        schema=output.schema,
        private=output.private,
        schema_description=_schema_description(file, source, folder),
        code=code,
    )
    texts = [agent.system_prompt, agent.intro, agent.schema_description]
    texts += [skill.text for skill in agent.skills]
    source.report.tally.add("bundle_bytes", sum(map(len, texts)), EACH_USE)
    return agent


def _system_prompt(file: AgentFile, source: Source, folder: AgentFolder, *, has_code: bool) -> str:
    """The text or the file that `prompt.system` gives, else SYSTEM_PROMPT.md, else the role and description."""
    written = file.prompt.system.strip()
    named = folder.find(written)
    if written and not named and not _LOOKS_LIKE_PATH.fullmatch(written):
        return written
    text = folder.text(named).strip() or folder.text(folder.find(_DEFAULT_SYSTEM_PROMPT)).strip()
    place = source.at("prompt", "system")
    used = f"workflow/{_DEFAULT_SYSTEM_PROMPT} is used" if text else "the role and description are used"
    if written and not named:
        place.warn(
            rule_names.MISSING_FILE, f"{written} is not in {folder.path}, so {used}.", "Correct the path."
        )
    elif not text and not has_code:
        remedy = f"Write workflow/{_DEFAULT_SYSTEM_PROMPT}."
        place.warn(rule_names.MISSING_FILE, f"The agent has no system prompt, so {used}.", remedy)
    identity = file.identity
    return text or f"Your role: {identity.role or identity.id}. {identity.description}".strip()


def _intro(file: AgentFile, source: Source, folder: AgentFolder) -> str:
    """The text or file that `user_template` gives, else 00_INTRO.md, followed by the other numbered files."""
    written = (file.prompt.user_template or "").strip()
    named = folder.find(written)
    usual = folder.find(_INTRO)
    first = folder.text(named or usual)
    if written and not named:
        if _LOOKS_LIKE_PATH.fullmatch(written):
            _warn_missing(written, source.at("prompt", "user_template"), folder)
        else:
            first = written
    # A numbered file that already has a place in the prompt is not repeated.
    taken = {named, usual, folder.find(file.prompt.system.strip())}
    taken.update(folder.find(name) for name in file.prompt.additional)
    further = [folder.text(path) for path in _numbered_files(folder) if path not in taken]
    texts = [text.strip() for text in (first, *further)]
    return "\n\n".join(text for text in texts if text)


def _numbered_files(folder: AgentFolder) -> list[str]:
    """The bundle paths of files such as `workflow/prompt/01_RULES.md`, in order."""
    home = posixpath.normpath(f"{folder.path}/workflow/prompt")
    paths = sorted(folder.bundle.under(home))
    return [path for path in paths if _NUMBERED.fullmatch(path.removeprefix(f"{home}/"))]


def _schema_description(file: AgentFile, source: Source, folder: AgentFolder) -> str:
    written = file.output.schema_description or ""
    if written and not folder.find(written):
        _warn_missing(written, source.at("output", "schema_description"), folder)
    return folder.text(folder.find(written, _SCHEMA_DESCRIPTION)).strip()


def _warn_missing(name: str, place: Place, folder: AgentFolder) -> None:
    place.warn(
        rule_names.MISSING_FILE, f"{name} is not in {folder.path} and is left out.", "Correct the path."
    )


def _additional(file: AgentFile, source: Source, folder: AgentFolder) -> tuple[str, ...]:
    """The texts of `prompt.additional`. An entry names a file, or is the text itself if it has several words."""
    texts = []
    for index, name in enumerate(file.prompt.additional):
        if path := folder.find(name):
            texts.append(folder.text(path).strip())
            source.report.tally.add("bundle_bytes", len(texts[-1]), EACH_USE)
        elif len(name.split()) > 1 and not _LOOKS_LIKE_PATH.fullmatch(name.strip()):
            texts.append(name.strip())
        else:
            _warn_missing(name, source.at("prompt", "additional", index), folder)
    return tuple(texts)


def _skills(file: AgentFile, source: Source, folder: AgentFolder) -> tuple[Skill, ...]:
    named = []
    for index, name in enumerate(file.capabilities.skills.agent_skills):
        if path := find_skill(folder, name):
            named.append(path)
        else:
            source.at("capabilities", "skills", "agent_skills", index).warn(
                rule_names.MISSING_FILE,
                f"The skill {name} is not in {folder.path} and is left out.",
                "Correct the path.",
            )
    return agent_skills(folder, named)
