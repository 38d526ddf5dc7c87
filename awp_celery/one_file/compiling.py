"""From a recipe to a bundle, and from a problem in that bundle back to the user's line."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from awp_celery.definition.files.bundle import MANIFEST_NAMES, Bundle
from awp_celery.definition.loading.load import load_workflow
from awp_celery.definition.syntax.problems import InvalidWorkflow, Problem
from awp_celery.definition.workflow import Workflow
from awp_celery.errors import InvalidInput
from awp_celery.limits import Limits
from awp_celery.one_file.awp_files import awp_files
from awp_celery.one_file.checks import check_recipe, idle_approvals
from awp_celery.one_file.recipe import Line, Recipe, origin_here, statements_under_way, unguarded
from awp_celery.one_file.sources import Sources
from awp_celery.one_file.stubs import SOURCE_FOLDER
from awp_celery.usercode.parent import is_connected

# In the manifest that we write, the first line of a node, and that of a section which follows the graph.
_NODE_START = re.compile(r"  - id: '?(.*?)'?")
_SECTION_START = re.compile(r"\w+:.*")


@dataclass(frozen=True, slots=True)
class Compiled:
    """A workflow's bundle, with the lines of Python that its parts came from."""

    bundle: Bundle
    made_at: Line
    node_lines: Mapping[str, Line]
    # By the absolute path of each module in the bundle, the lines that a worker does not run.
    guarded_lines: Mapping[str, frozenset[int]]
    # What only the Python shows to be doubtful.
    warnings: tuple[Problem, ...]

    def load(self, limits: Limits) -> Workflow:
        try:
            workflow = load_workflow(self.bundle, limits)
        except InvalidWorkflow as error:
            raise InvalidWorkflow(self.in_python(error.problems)) from None
        return replace(workflow, warnings=(*workflow.warnings, *self.warnings))

    def in_python(self, problems: Iterable[Problem]) -> list[Problem]:
        """The problems, each at the line of Python that its file was compiled from."""
        return list(dict.fromkeys(map(self._moved, problems)))

    def _moved(self, problem: Problem) -> Problem:
        folder, _, rest = problem.file.partition("/")
        if folder == SOURCE_FOLDER:
            return replace(problem, file=rest)
        node = rest.partition("/")[0] if folder == "agents" else self._node_at(problem)
        line = self.node_lines.get(node, self.made_at)
        return replace(problem, file=Path(line.file).name, line=line.number)

    def _node_at(self, problem: Problem) -> str:
        """The node that a problem in the manifest lies in, or "" if it lies in none."""
        node = ""
        if problem.file == MANIFEST_NAMES[0]:
            for text in (self.bundle.text(problem.file) or "").splitlines()[: problem.line or 0]:
                if start := _NODE_START.fullmatch(text):
                    node = start[1]
                elif _SECTION_START.fullmatch(text):
                    node = ""
        return node


def compile_recipe(recipe: Recipe) -> Compiled:
    """The recipe's bundle. Raises InvalidInput for a mistake in it, and for a function that no worker could find."""
    if recipe.compiled is None:
        sources = Sources(recipe.origin.call)
        check_recipe(recipe)
        files = {path: text.encode() for path, text in awp_files(recipe, sources).items()}
        files |= {f"{SOURCE_FOLDER}/{path}": data for path, data in sources.files.items()}
        bundle = Bundle(dict(sorted(files.items())))
        node_lines = {name: node.origin.call for name, node in recipe.nodes.items()}
        warnings = tuple(idle_approvals(recipe))
        recipe.compiled = Compiled(bundle, recipe.origin.call, node_lines, sources.guarded_lines, warnings)
    return recipe.compiled


def compile_to_start(recipe: Recipe) -> Compiled:
    """The same, for a caller that will start or deploy it. That call must not be one that a worker would repeat."""
    if is_connected():
        raise InvalidInput(
            f"{origin_here().call}: A run's own code cannot start {recipe.name}, which would be outside the run's "
            "caps and journal. Add its nodes to this workflow."
        )
    compiled = compile_recipe(recipe)
    for statement in statements_under_way():
        guarded = compiled.guarded_lines.get(statement.file)
        if guarded is not None and statement.number not in guarded:
            raise unguarded(statement)
    return compiled
