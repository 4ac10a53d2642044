"""`bench`: the time and memory of a training step."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..config.general import Hardware
from ..config.setting import Settings, setting
from ..utils.system.allocator import keep_freed_memory
from .parsing import Parser, take_group

_MODES = ("eager", "graph", "compiled", "compiled-graph")


@dataclass(frozen=True)
class Bench(Settings):
    TITLE = "bench"
    part: tuple[str, ...] = setting(
        ("step", "hsic", "data", "fast", "drift"),
        "step: models beside their base; hsic: the terms alone; data: batches and buffer; fast: the fast"
        " recipe against this machine's peak; drift: a long task; features: a frozen DINOv2;"
        " modes: the execution modes, with and without --deterministic",
        choices=("step", "hsic", "data", "fast", "drift", "features", "modes"),
    )
    mode: tuple[str, ...] = setting(_MODES, "the execution modes of the modes part", choices=_MODES)
    model: tuple[str, ...] = setting(
        ("er_dualhsic", "er_ace_dualhsic", "derpp_dualhsic", "xder_rpc_dualhsic"),
        "the models of the step and modes parts",
    )
    dataset: tuple[str, ...] = setting(
        ("seq-cifar100", "seq-miniimagenet"),
        "take network, image size and batch from these; the images are noise",
    )
    repeats: int = setting(9, "interleaved repeats", minimum=2)
    task: int = setting(2, "measure in this task, or in the last one", minimum=2)
    drift_steps: int = setting(3000, "length of the long task", minimum=30)


@dataclass(frozen=True)
class Scale(Settings):
    TITLE = "scale (none: the dataset's)"
    preset: str | None = setting(None, "a reduced protocol", choices=("fast", "cpu"))
    batch_size: int | None = setting(None, "images a batch", minimum=2)
    image_size: int | None = setting(None, "side of the images", minimum=4)
    width: int | None = setting(None, "channels of ResNet-18's first layer", minimum=1)


def main(arguments: Sequence[str]) -> None:
    parser = Parser(
        "bench [FLAGS]", "Measure training steps, and print Markdown tables. Keep the machine idle."
    )
    parser.add_settings([Bench, Scale, Hardware])
    words = parser.read(arguments)
    bench = take_group(words, Bench)
    given = parser.values(words)

    from ..studies.bench.parts import run_benchmark

    keep_freed_memory()
    for line in run_benchmark(
        bench.part,
        bench.model,
        bench.dataset,
        bench.repeats,
        bench.task,
        bench.drift_steps,
        bench.mode,
        given,
    ):
        print(line, flush=True)
