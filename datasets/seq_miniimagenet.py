"""Split miniImageNet (Vinyals et al., 2016): 20 tasks of 5 classes."""

from collections.abc import Sequence

from . import seq_cifar100
from .reading.downloads import Remote, hugging_face
from .reading.layouts.arrays import miniimagenet_arrays
from .reading.layouts.listings import ravi
from .reading.layouts.parquet import parquet
from .reading.layouts.pickles import MINIIMAGENET_TEST_SHARE, miniimagenet_caches
from .reading.layouts.source import WrongDataset
from .utils.file_benchmark import FileBenchmark


class SeqMiniImageNet(FileBenchmark):
    NAME = "seq-miniimagenet"
    DEFAULTS = {
        "backbone": "efficientnet-b2",
        "n_tasks": 20,
        "image_size": 84,
        "n_epochs": 80,
        "batch_size": 128,
        "buffer_size": 2000,
        "lr_scheduler": "multisteplr",
        "lr_milestones": (35, 60, 75),
        "sched_multistep_lr_gamma": 0.2,
        "lambda_y": 0.1,
    }
    MEAN, STD = (0.4731, 0.4491, 0.4038), (0.2729, 0.2656, 0.2795)
    # Hugging Face's split called test is not the benchmark's test set; its validation split is.
    LAYOUTS = (
        miniimagenet_arrays,
        miniimagenet_caches,
        ravi,
        parquet("image", "label", ["validation"], sort_classes=True),
    )
    FOLDER, N_CLASSES, UNSPLIT_TEST_SHARE = "MINIIMG", 100, MINIIMAGENET_TEST_SHARE
    N_TRAINING_IMAGES = 50_000

    def remotes(self) -> list[list[Remote]]:
        splits = (("train", 13), ("validation", 3))
        shards = [f"data/{split}-{index:05}-of-{n:05}.parquet" for split, n in splits for index in range(n)]
        revision = "bd8779f9d33c061ea6e75fdd3bce4e43dd679060"
        return [hugging_face("timm/mini-imagenet", revision, dict.fromkeys(shards))]

    def check_class_names(self, names: Sequence[str], path: str) -> None:
        if tuple(names) == seq_cifar100.SeqCifar100.CLASS_NAMES:
            raise WrongDataset(f"{path} has the classes of CIFAR-100")
