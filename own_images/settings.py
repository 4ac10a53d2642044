"""The flags for reading a user's files."""

from dataclasses import dataclass

from ..config.own_images import LayoutChoices
from ..datasets.reading.settings import FileReading


@dataclass(frozen=True)
class Reading(LayoutChoices, FileReading):
    """Those that every dataset of files takes, and those that settle a guess."""
