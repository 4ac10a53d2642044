"""The flags that ask for the folder own_images/."""

import re
from dataclasses import dataclass

from ..utils.errors import UserError
from .pending import PendingConfig
from .setting import Settings, setting

OFF = ("off", "none")
"""Either turns --group_column off."""


@dataclass(frozen=True)
class LayoutChoices(Settings):
    """The flags that settle how a user's files are understood."""

    TITLE = "reading files"
    class_level: int | None = setting(
        None,
        "in nested folders, the level that names the class; 1 is the outermost, -1 the innermost",
        minimum=-1,
    )
    labels: str | None = setting(
        None,
        "a manifest; or the tables that give the classes, as a.csv,b.csv; or folders, to use no table",
        shapes_result=False,
    )
    file_column: str | None = setting(None, "the table's column of images, by name or from 1")
    label_column: str | None = setting(None, "its column of classes; A+B joins two; folders takes none")
    split_column: str | None = setting(None, "its column of splits")
    group_column: str | None = setting(
        None,
        "its column of subjects, whose images no split may part; none given: found by its name;"
        " off: no groups, not even of near copies",
    )
    class_pattern: str | None = setting(
        None, "a regular expression for the start of a file's name, whose part in brackets is the class"
    )
    image_folder: str | None = setting(None, "look for the tables' images only in folders of this name")
    class_prefix: str | None = setting(
        None, "text to put before each class's name, to keep it apart from another dataset's"
    )
    domains: bool = setting(False, "seq-folder: Domain-IL, with a task for each domain's folder")

    @classmethod
    def apply_rules(cls, pending: PendingConfig) -> None:
        if pending["dataset"] != "seq-folder":
            pending.note_idle("it is for seq-folder", "domains")
        if pending["class_level"] == 0:
            raise UserError("--class_level counts from 1, or is -1 for the innermost folders.")
        try:
            if pending["class_pattern"] is not None and re.compile(pending["class_pattern"]).groups != 1:
                raise re.error("it needs one pair of brackets, around the class")
        except re.error as error:
            raise UserError(f"--class_pattern {pending['class_pattern']} cannot be used: {error}.") from error


@dataclass(frozen=True)
class Extension(Settings):
    TITLE = "extending a run"
    extend: str | None = setting(
        None,
        "teach this finished run the images of --data_path, in a new run folder",
        shapes_result=False,
        why_no_sweep="it takes its settings from a run",
    )
    known_classes: str = setting(
        "auto",
        "with --extend, new images of classes that the model has; auto: learn them, or ask if in doubt",
        choices=("auto", "learn", "skip"),
    )
    forget: tuple[str, ...] = setting((), "with --extend, classes to remove from a model that keeps features")

    @classmethod
    def apply_rules(cls, pending: PendingConfig) -> None:
        pending.need("--extend", pending["extend"], "known_classes", "forget")
        pending.exclude("pretrained", "extend")
        pending.exclude("blur", "extend")
