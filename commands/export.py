"""`export`: write a trained model as an ONNX file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..config.setting import Settings, setting
from ..utils.errors import UserError
from ..utils.system.console import say, tell
from ..utils.system.files import make_folder
from ..utils.system.installed import require_libraries
from .parsing import Parser, take_group


@dataclass(frozen=True)
class _Export(Settings):
    TITLE = "export"
    out: str = setting("model.onnx", "the file to write")
    size: int | None = setting(
        None, "fix the input's height and width, as OpenCV 4 needs; none: any", minimum=1, maximum=4096
    )
    classifier: str | None = setting(None, "none: the run's own")
    plugin: tuple[str, ...] = setting((), "the plugin files that the run was trained with")


def main(arguments: Sequence[str]) -> None:
    parser = Parser(
        "export RUN_DIR [FLAGS]",
        "Write a model that takes uint8 RGB images of shape (n, height, width, 3), and gives\n"
        "a probability for each learnt class. Its metadata class_names lists them, as JSON.",
    )
    parser.add_argument("run", metavar="RUN_DIR", help="a run folder or a checkpoint file")
    parser.add_settings([_Export])
    words = parser.read(arguments)
    settings = take_group(words, _Export)
    out = Path(settings.out).expanduser()
    if out.is_dir() or (out.exists() and out.suffix != ".onnx"):
        raise UserError(f"--out {out} exists, and is no .onnx file. Choose another name.")
    require_libraries("export", "onnx", "onnxscript", "onnxruntime")
    make_folder(out.parent, "--out")

    from ..training.storage.export import export
    from ..training.storage.trained import load_model

    trained = load_model(words["run"][0], plugin=settings.plugin, classifier=settings.classifier)
    say(f"Exporting {len(trained.learnt_classes)} classes with the classifier {trained.classifier}.")
    (model, *weights), worst = export(trained, out, settings.size)
    tell(f"Wrote {model}. In onnxruntime its probabilities are within {worst:.0e} of ours.")
    for file in weights:
        tell(f"Its weights are too large for one file, and lie in {file}. Keep the two together.")
