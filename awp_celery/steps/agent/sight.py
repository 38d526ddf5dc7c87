"""Chooses the pictures that an agent is shown: those among the run's files, and those that its tools give."""

from collections.abc import Iterable

from awp_celery.definition.models.agent_file import Vision
from awp_celery.limits import MB
from awp_celery.llm.pictures import format_of, pixels_of
from awp_celery.llm.types import Picture
from awp_celery.steps import prompts
from awp_celery.steps.attempt import Attempt
from awp_celery.tools.workspace import INPUTS

_SUFFIXES = (".png", ".jpg", ".jpeg", ".gif", ".webp", ".bmp", ".tif", ".tiff", ".heic", ".avif")
_MOST_NAMED = 5


class Sight:
    """What one agent may be shown, by its `vision` settings. It warns of each picture that it leaves out."""

    def __init__(self, attempt: Attempt, vision: Vision) -> None:
        self._attempt = attempt
        self._vision = vision

    def of_the_run(self) -> list[Picture]:
        """The pictures among the run's files and the workflow's data. The run's inputs come first."""
        paths = [
            path for path in prompts.listed_files(self._attempt.files) if path.lower().endswith(_SUFFIXES)
        ]
        paths.sort(key=lambda path: not path.startswith(f"{INPUTS}/"))
        pictures, _ = self.of(paths)
        return pictures

    def of(self, paths: Iterable[str]) -> tuple[list[Picture], str]:
        """The pictures in these files that may be shown, and sentences that say which are not."""
        shown: list[Picture] = []
        left_out: dict[str, list[str]] = {}
        for path in paths:
            found = self._picture_or_reason(path, len(shown))
            if isinstance(found, str):
                left_out.setdefault(found, []).append(path)
            else:
                shown.append(found)
        notes = []
        for reason, its_paths in left_out.items():
            note = f"not shown {_some_of(its_paths)}, because {reason}."
            self._attempt.warn(f"{self._attempt.spec.name} was {note}")
            notes.append(f"You are {note}")
        return shown, " ".join(notes)

    def _picture_or_reason(self, path: str, already_shown: int) -> Picture | str:
        vision = self._vision
        files = self._attempt.files
        if not vision.enabled:
            return "vision.enabled is not set in the agent's file"
        if already_shown >= vision.max_images:
            return f"vision.max_images is {vision.max_images}"
        if not files.exists(path):
            return "there is no such file"
        if files.size(path) > vision.max_size_mb * MB:
            return f"vision.max_size_mb is {vision.max_size_mb:g}"
        data = files.read(path)
        its_format = format_of(data)
        if its_format is None:
            return "models take only PNG, JPEG, GIF and WebP"
        listed = {_format_named(name) for name in vision.supported_formats}
        if listed and its_format not in listed:
            return f"{its_format} is not among vision.supported_formats"
        ref = files.ref(path)
        pixels = pixels_of(data)
        return Picture(
            path=path,
            digest=ref.digest if ref else None,
            format=its_format,
            pixels=list(pixels) if pixels else None,
        )


def _format_named(name: str) -> str:
    """The format that an author means by a name such as `JPG`, `.png` or `image/webp`."""
    bare = name.lower().removeprefix("image/").removeprefix(".")
    return "jpeg" if bare == "jpg" else bare


def _some_of(paths: list[str]) -> str:
    named = ", ".join(paths[:_MOST_NAMED])
    others = len(paths) - _MOST_NAMED
    return f"{named} and {others} more" if others > 0 else named
