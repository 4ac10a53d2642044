"""Split CIFAR-10 (Krizhevsky, 2009): 5 tasks of 2 classes."""

from .reading.downloads import Remote, hugging_face
from .reading.layouts.parquet import parquet
from .reading.layouts.pickles import toronto
from .utils.file_benchmark import FileBenchmark

_HUB_REVISION = "0b2714987fa478483af9968de7c934580d0bb9a2"
_HUB_SHA256 = {
    "train": "8428b53a88a11ac374111006708df51469e315a22ac6d66470afd9c78d2ae883",
    "test": "841389e6f2d64f28bf17310e430aebac20ec3ba611a3c5e231dc93c645ce84de",
}


class SeqCifar10(FileBenchmark):
    NAME = "seq-cifar10"
    DEFAULTS = {"n_tasks": 5, "image_size": 32, "n_epochs": 50, "batch_size": 32}
    MEAN, STD = (0.4914, 0.4822, 0.4465), (0.2470, 0.2435, 0.2615)
    LAYOUTS = (toronto, parquet("img", "label", ["test"]))
    FOLDER = "CIFAR10"
    N_CLASSES = 10
    N_TRAINING_IMAGES = 50_000
    NATIVE_SIDE = 32
    CLASS_NAMES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")

    def remotes(self) -> list[list[Remote]]:
        shards = {
            f"plain_text/{split}-00000-of-00001.parquet": sha256 for split, sha256 in _HUB_SHA256.items()
        }
        archive = "https://www.cs.toronto.edu/~kriz/cifar-10-python.tar.gz"
        return [
            hugging_face("uoft-cs/cifar10", _HUB_REVISION, shards),
            [Remote(archive, "md5:c58f30108f718f92721af3b95e74349a")],
        ]
