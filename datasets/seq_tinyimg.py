"""Split Tiny ImageNet (Stanford CS231n, from ImageNet): 10 tasks of 20 classes, at Mammoth's settings."""

from collections.abc import Sequence

from .reading.downloads import Remote, hugging_face
from .reading.layouts.arrays import tiny_imagenet_arrays
from .reading.layouts.listings import tiny_imagenet
from .reading.layouts.parquet import parquet
from .utils.file_benchmark import FileBenchmark
from .utils.tiny_imagenet_classes import ORDER, STANFORD_ID


class SeqTinyImageNet(FileBenchmark):
    NAME = "seq-tinyimg"
    DEFAULTS = {"n_tasks": 10, "image_size": 64, "n_epochs": 50, "batch_size": 32}
    MEAN, STD = (0.4802, 0.4480, 0.3975), (0.2770, 0.2691, 0.2821)
    LAYOUTS = (
        tiny_imagenet,
        tiny_imagenet_arrays,
        parquet("image", "label", ["valid", "validation"], sort_classes=True),
    )
    FOLDER, N_CLASSES = "TINYIMG", 200
    N_TRAINING_IMAGES = 100_000

    def arranged(self, names: Sequence[str]) -> tuple[Sequence[str], Sequence[str]]:
        """Mammoth's order for every source, so that all give the tasks of the published tables."""
        if list(names) == [str(label) for label in range(len(ORDER))]:
            return ORDER, ORDER
        ids = [STANFORD_ID.get(name, name) for name in names]
        return (ids, ORDER) if set(ids) == set(ORDER) else (names, names)

    def remotes(self) -> list[list[Remote]]:
        shards = (
            "data/train-00000-of-00001-1359597a978bc4fa.parquet",
            "data/valid-00000-of-00001-70d52db3c749a935.parquet",
        )
        archive = "https://cs231n.stanford.edu/tiny-imagenet-200.zip"
        return [
            [Remote(archive, "md5:90528d7ca1a48142e341f4ef8d21d0de")],
            hugging_face(
                "zh-plus/tiny-imagenet", "5a77092c28e51558c5586e9c5eb71a7e17a5e43f", dict.fromkeys(shards)
            ),
        ]
