"""Naming the training images whose labels look wrong."""

from pathlib import Path

from ..config.general import Evaluation
from ..models.utils.closed_form import ClosedFormModel
from ..training.storage.calibration import Calibration
from ..utils.system.console import say
from .cross_validation import left_out_answers
from .named_images import NamedImages

TABLE, SHEET = "suspects.csv", "suspects.png"
_TIMES_AS_LIKELY = 3
_MOST_NAMED = 5


def report_suspects(
    model: ClosedFormModel, data: NamedImages, calibration: Calibration, folder: Path
) -> None:
    """An image is suspect if the other images make another class far more likely than its own."""
    name = model.config.of(Evaluation).classifier
    answers = left_out_answers(model, name, calibration, data)
    suspects = answers.where(answers.probabilities.max(1) > _TIMES_AS_LIKELY * answers.probability_of_label)
    suspects = suspects.worst_first()
    suspects.write_table(folder / TABLE)
    (folder / SHEET).unlink(missing_ok=True)
    if len(suspects.rows):
        suspects.draw(folder / SHEET, "Labels that look wrong")
        say(f"{len(suspects.rows)} of the labels may be wrong. See {folder / SHEET} and {TABLE}.")
        for file, label, predicted, probability in suspects.table()[:_MOST_NAMED]:
            say(f"  {file} is labelled {label}, but looks like {predicted} ({probability:.0%}).")
