"""`evaluate`: score a trained model on labelled images."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

from ...commands.parsing import Parser, take_group
from ...commands.predict import Predict
from ...config.setting import Settings, declared, setting
from ...utils.system.console import say, tell
from ...utils.system.files import make_folder
from ..settings import Reading

if TYPE_CHECKING:
    from ..answers import Answers


@dataclass(frozen=True)
class Evaluate(Settings):
    TITLE = "evaluate"
    split: str = setting(
        "auto",
        "the images to score; auto: the test split, or else all, without those that the model has learnt",
        choices=("auto", "test", "train", "all"),
    )
    out: str | None = setting(
        None, "folder for the tables and pictures; none: <RUN_DIR>/evaluation/<the data's name>"
    )


@dataclass(frozen=True)
class Location(Settings):
    TITLE = "evaluate"
    data_path: str | None = setting(None, "the labelled images, in any layout; none: the run's own")
    dataset: str | None = setting(None, "the benchmark that they are; none: the run's, or else seq-folder")
    base_path: str | None = setting(None, "folder for caches; none: that of training")


def main(arguments: Sequence[str]) -> None:
    parser = Parser(
        "evaluate RUN_DIR [FLAGS]", "Score a trained model on labelled images. Classes are matched by name."
    )
    parser.add_argument("run", metavar="RUN_DIR", help="a run folder or a checkpoint file")
    parser.add_settings([Location, Evaluate, Predict, Reading])
    words = parser.read(arguments)
    run, model, settings = Path(words.pop("run")[0]), take_group(words, Predict), take_group(words, Evaluate)
    given = parser.values(words)

    from ...training.storage.trained import load_model
    from ..pictures import write_confusion
    from ..scoring import answers_on

    trained = load_model(run, model.device, model.plugin, model.classifier)
    saved = dict(trained.model.config.values)
    places = {Path(values["data_path"] or "").resolve() for values in (saved, saved | given)}
    is_elsewhere = len(places) > 1 or given.get("dataset", saved["dataset"]) != saved["dataset"]
    own = () if is_elsewhere else ("data_path", *declared(Reading))
    given = {name: saved[name] for name in ("base_path", *own) if saved.get(name)} | given
    answers = answers_on(trained, given, settings.split, not is_elsewhere).worst_first()
    _show_accuracies(answers)
    name = (
        Path(given["data_path"]).resolve().name
        if "data_path" in given
        else given.get("dataset", saved["dataset"])
    )
    out = Path(settings.out) if settings.out else (run if run.is_dir() else run.parent) / "evaluation" / name
    make_folder(out, "--out")
    answers.write_table(out / "predictions.csv")
    written = ["predictions.csv", *(path.name for path in write_confusion(answers, out))]
    (out / "mistakes.png").unlink(missing_ok=True)
    mistakes = answers.where(answers.predicted != answers.labels)
    if len(mistakes.rows):
        mistakes.draw(out / "mistakes.png", "The most confident mistakes")
        written.append("mistakes.png")
    say(f"Wrote {', '.join(written)} in {out}")


def _show_accuracies(answers: "Answers") -> None:
    is_right, n_images = answers.predicted == answers.labels, len(answers.labels)
    own = {
        answers.class_names[n]: is_right[answers.labels == n] for n in sorted(set(answers.labels.tolist()))
    }
    rows = [(name, len(hits), hits.mean()) for name, hits in own.items()]
    rows.append(("mean over classes", n_images, fmean(share for _, _, share in rows)))
    if len(answers.class_names) > 5:
        best = (-answers.probabilities).argsort(1, kind="stable")[:, :5]
        rows.append(("all images (top-5)", n_images, (best == answers.labels[:, None]).any(1).mean()))
    rows.append(("all images (top-1)", n_images, is_right.mean()))
    width = max(len(name) for name, _, _ in rows)
    tell(f"{'class':<{width}}  {'images':>7}  {'accuracy':>8}")
    for name, count, share in rows:
        tell(f"{name:<{width}}  {count:>7}  {100 * share:>8.2f}")
