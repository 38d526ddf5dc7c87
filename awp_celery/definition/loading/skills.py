"""Skills: Markdown files that join an agent's system prompt."""

from pathlib import PurePosixPath

from awp_celery.definition.files.agent_folder import AgentFolder
from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.files.package import ZIP_MARK
from awp_celery.definition.workflow import Skill

# Of two skills with one name, the later folder's is used.
_PROJECT_FOLDERS = ("skills_basis", "skills")
_SKILL_FILE = "SKILL.md"


def project_skills(bundle: Bundle) -> tuple[Skill, ...]:
    """The skills at the top of the workflow's folder, sorted by name. Empty ones are left out."""
    by_name = {}
    for folder in _PROJECT_FOLDERS:
        for path in bundle.under(folder):
            if not _is_project_skill(PurePosixPath(path)):
                continue
            skill = _read(bundle, path)
            if skill.text:
                by_name[skill.name] = skill
    return tuple(by_name[name] for name in sorted(by_name))


def agent_skills(folder: AgentFolder, named: list[str]) -> tuple[Skill, ...]:
    """The skills in the agent's `workflow/skills/`, followed by those at the bundle paths in `named`."""
    own = [path for path in folder.bundle.under(f"{folder.path}/workflow/skills") if path.endswith(".md")]
    skills = (_read(folder.bundle, path) for path in dict.fromkeys(own + named))
    return tuple(skill for skill in skills if skill.text)


def find_skill(folder: AgentFolder, name: str) -> str | None:
    """The bundle path of a skill that an agent's file gives by its path or its name, or None."""
    return folder.find(name, f"skills/{name}", f"skills/{name}.md", f"skills/{name}/{_SKILL_FILE}")


def _is_project_skill(path: PurePosixPath) -> bool:
    """Whether the path has the form `skills/x.md`, `skills/x.skill` or `skills/x/SKILL.md`."""
    if len(path.parts) == 2:
        return path.suffix in (".md", ".skill")
    return len(path.parts) == 3 and path.name == _SKILL_FILE


def _read(bundle: Bundle, path: str) -> Skill:
    file = PurePosixPath(path)
    name = file.parent.name if file.name == _SKILL_FILE else file.stem
    # A `.skill` file may be a zip archive, which is no text for a prompt.
    if bundle.files[path].startswith(ZIP_MARK):
        return Skill(name, "")
    text = bundle.text(path) or ""
    return Skill(name, text.strip())
