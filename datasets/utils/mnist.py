"""What the three MNIST benchmarks share: the files, the network, and one pass without augmentation."""

import numpy as np

from ...config.general import Experiment
from ...utils.seeding import generator
from ..reading.downloads import Remote, hugging_face
from ..reading.layouts.idx import idx_files, keras_arrays
from ..reading.layouts.parquet import parquet
from .file_benchmark import FileBenchmark
from .tasks import ImageSet, Tasks

_MD5 = {
    "train-images-idx3-ubyte.gz": "f68b3c2dcbeaaa9fbdd348bbdeb94873",
    "train-labels-idx1-ubyte.gz": "d53e105ee54ea40749a09fcbcd1e9432",
    "t10k-images-idx3-ubyte.gz": "9fb629c4189551a2d022fa330f9573f3",
    "t10k-labels-idx1-ubyte.gz": "ec29112dd5afa0611ce80d1b7f02629c",
}

_HUB_REVISION = "77f3279092a1c1579b2250db8eafed0ad422088c"
_HUB_SHA256 = {
    "train": "f2c01285a9f89399335b00ee4e8d499dc4e46db5e39c74903ce5618d895eb3bf",
    "test": "d49fcf556ce25b002b302e318ce4a11098bbfe5d4499c3f35d7c72297c52374b",
}


class Mnist(FileBenchmark):
    DEFAULTS = {
        "backbone": "mlp",
        "greyscale": True,
        "image_size": 28,
        "n_epochs": 1,
        "drop_last": False,
        "augmentation": "none",
    }
    MEAN, STD = (0.0,) * 3, (1.0,) * 3
    PADDING, FLIP = 2, False
    LAYOUTS = (idx_files, keras_arrays, parquet("image", "label", ["test"]))
    FOLDER = "MNIST"
    N_CLASSES = 10
    N_TRAINING_IMAGES = 60_000
    NATIVE_SIDE = 28

    def remotes(self) -> list[list[Remote]]:
        shards = {f"mnist/{split}-00000-of-00001.parquet": sha256 for split, sha256 in _HUB_SHA256.items()}
        mirror = "https://ossci-datasets.s3.amazonaws.com/mnist"
        return [
            hugging_face("ylecun/mnist", _HUB_REVISION, shards),
            [Remote(f"{mirror}/{name}", f"md5:{checksum}") for name, checksum in _MD5.items()],
        ]


class WarpedMnist(Mnist):
    """Each task, the first too, has all the images, with their pixels moved in a way of its own."""

    DEFAULTS = {"n_tasks": 20, "batch_size": 128, "lr": 0.2}

    def domain(self, task: int, rng: np.random.Generator) -> tuple[str, np.ndarray]:
        """The task's name, and its row of `ImageSet.warps`."""
        raise NotImplementedError

    def tasks(self) -> Tasks:
        data, seed = self.load(), self.config.of(Experiment).seed
        n_tasks = self.settings.n_tasks or 1
        domains = [self.domain(task, generator(seed, "domain", task)) for task in range(n_tasks)]
        warps = np.stack([warp for _, warp in domains])

        def in_every_task(part: ImageSet) -> ImageSet:
            rows, labels = np.tile(part.rows, n_tasks), np.tile(part.labels, n_tasks)
            return ImageSet(part.images, rows, labels, np.arange(n_tasks).repeat(len(part)), warps)

        problem = self.domain_problem(data, data.class_names, [name for name, _ in domains])
        return self.assemble(data, problem, range(len(data.class_names)), in_every_task)
