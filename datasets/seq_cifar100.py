"""Split CIFAR-100 (Krizhevsky, 2009): 10 tasks of 10 classes."""

from dataclasses import replace

from .reading.downloads import Remote, hugging_face
from .reading.image_data import ImageData
from .reading.layouts.parquet import parquet
from .reading.layouts.pickles import toronto
from .utils.file_benchmark import FileBenchmark

_CLASS_NAMES = """
apple aquarium_fish baby bear beaver bed bee beetle bicycle bottle bowl boy bridge bus butterfly camel can
castle caterpillar cattle chair chimpanzee clock cloud cockroach couch crab crocodile cup dinosaur dolphin
elephant flatfish forest fox girl hamster house kangaroo keyboard lamp lawn_mower leopard lion lizard
lobster man maple_tree motorcycle mountain mouse mushroom oak_tree orange orchid otter palm_tree pear
pickup_truck pine_tree plain plate poppy porcupine possum rabbit raccoon ray road rocket rose sea seal shark
shrew skunk skyscraper snail snake spider squirrel streetcar sunflower sweet_pepper table tank telephone
television tiger tractor train trout tulip turtle wardrobe whale willow_tree wolf woman worm
"""

_HUB_REVISION = "aadb3af77e9048adbea6b47c21a81e47dd092ae5"
_HUB_SHA256 = {
    "train": "694865d6b990e234804f01268586c41e88bcbbb75e20858432c05ad4081aca23",
    "test": "98776c529bb146a9c791229df74a5cf076be9b43d82dbbd334b6a7788d73dc68",
}


class SeqCifar100(FileBenchmark):
    NAME = "seq-cifar100"
    DEFAULTS = {
        "n_tasks": 10,
        "image_size": 32,
        "n_epochs": 50,
        "batch_size": 64,
        "lr_scheduler": "multisteplr",
        "lr_milestones": (35, 45),
    }
    MEAN, STD = (0.5071, 0.4867, 0.4408), (0.2675, 0.2565, 0.2761)
    LAYOUTS = (toronto, parquet("img", "fine_label", ["test"]))
    FOLDER = "CIFAR100"
    N_CLASSES = 100
    N_TRAINING_IMAGES = 50_000
    NATIVE_SIDE = 32
    CLASS_NAMES = tuple(_CLASS_NAMES.split())

    def load(self) -> ImageData:
        """The copy on Hugging Face misspells one class."""
        data = super().load()
        return replace(data, class_names=["crab" if name == "cra" else name for name in data.class_names])

    def remotes(self) -> list[list[Remote]]:
        shards = {f"cifar100/{split}-00000-of-00001.parquet": sha256 for split, sha256 in _HUB_SHA256.items()}
        archive = "https://www.cs.toronto.edu/~kriz/cifar-100-python.tar.gz"
        return [
            hugging_face("uoft-cs/cifar100", _HUB_REVISION, shards),
            [Remote(archive, "md5:eb9058c3a382ffc7106e4002c42a8d85")],
        ]
