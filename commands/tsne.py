"""`tsne`: runs as rows, tasks as columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..config.setting import Settings, setting
from ..utils.system.console import tell
from ..utils.system.files import make_folder
from .analyse import Whereabouts
from .parsing import Parser, take_group


@dataclass(frozen=True)
class Tsne(Settings):
    TITLE = "t-SNE"
    out: str = setting("tsne", "the figure's path; .png and .pdf are both written")
    tasks: tuple[int, ...] = setting((), "the columns; none: from task 2 on, as in the paper", minimum=1)
    points: int = setting(2000, "images a panel", minimum=10)


def main(arguments: Sequence[str]) -> None:
    parser = Parser(
        "tsne RUN_DIR... [FLAGS]", "Draw the features of runs that were trained with --savecheck task."
    )
    parser.add_argument("places", metavar="RUN_DIR", nargs="+", help="run folders, or folders above them")
    parser.add_settings([Tsne, Whereabouts])
    words = parser.read(arguments)
    settings, given = take_group(words, Tsne), take_group(words, Whereabouts).given()

    from ..studies.analysis import tsne
    from ..utils.system import style

    out = Path(settings.out)
    make_folder(out.parent, "--out")
    with style.styled():
        figure = tsne.draw(tsne.find_runs(words["places"]), settings.tasks, settings.points, given)
        png = style.save(figure, out.with_suffix("") if out.suffix in (".png", ".pdf") else out)
    tell(f"Wrote {png} and {png.with_suffix('.pdf')}")
