"""Skills: Markdown files that join an agent's system prompt."""

from pathlib import PurePosixPath

from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.loading.agent_folder import AgentFolder
from awp_celery.definition.workflow import Skill

# Of two skills with one name, the later folder's is used.
_PROJECT_FOLDERS = ("skills_basis", "skills")
_SKILL_FILE = "SKILL.md"
ZIP_MARK = b"PK\x03\x04"


def project_skills(bundle: Bundle) -> tuple[Skill, ...]:
    by_name = {
        skill.name: skill
        for folder in _PROJECT_FOLDERS
        for path in bundle.under(folder)
        if _is_project_skill(PurePosixPath(path)) and (skill := _read(bundle, path)).text
    }
    return tuple(by_name[name] for name in sorted(by_name))


def agent_skills(folder: AgentFolder, named: list[str]) -> tuple[Skill, ...]:
    """All of the agent's `workflow/skills/`, then the files it names elsewhere."""
    own = [path for path in folder.bundle.under(f"{folder.path}/workflow/skills") if path.endswith(".md")]
    skills = (_read(folder.bundle, path) for path in dict.fromkeys(own + named))
    return tuple(skill for skill in skills if skill.text)


def find_skill(folder: AgentFolder, name: str) -> str | None:
    return folder.find(name, f"skills/{name}", f"skills/{name}.md", f"skills/{name}/{_SKILL_FILE}")


def _is_project_skill(path: PurePosixPath) -> bool:
    if len(path.parts) == 2:
        return path.suffix in (".md", ".skill")
    return len(path.parts) == 3 and path.name == _SKILL_FILE


def _read(bundle: Bundle, path: str) -> Skill:
    file = PurePosixPath(path)
    # A `.skill` file may be a zip archive, which is no text for a prompt.
    text = "" if bundle.files[path].startswith(ZIP_MARK) else bundle.text(path) or ""
    return Skill(file.parent.name if file.name == _SKILL_FILE else file.stem, text.strip())
