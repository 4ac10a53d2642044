"""Your own images: in class folders, with a table of labels, or as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..config.pending import PendingConfig
from ..config.setting import METHOD, Settings, setting
from ..datasets.reading.batch_decoding import Decoding
from ..datasets.reading.image_data import ImageData
from ..datasets.reading.layouts.listings import tiny_imagenet
from ..datasets.reading.layouts.source import sorted_names
from ..datasets.utils.tasks import ImageSet, Problem, Tasks
from ..utils.errors import UserError, some
from .any_layout import ReadsAnyLayout
from .named_images import NamedImages

_MIN_EPOCHS_TO_DROP_LAST = 5


@dataclass(frozen=True)
class Preparation(Settings):
    TITLE = "data"
    mirror: bool = setting(
        False, "seq-folder: a mirror image has the same class, so flips may be used", shapes=METHOD
    )
    centre_crop: bool = setting(
        False, "seq-folder: crop oblong images to a square; 0: squeeze in all of each"
    )

    @classmethod
    def apply_rules(cls, pending: PendingConfig) -> None:
        if not pending["mirror"]:
            pending.note_idle("it needs --mirror", "test_flip")
        if pending["n_epochs"] < _MIN_EPOCHS_TO_DROP_LAST and pending.origins["drop_last"] == "default":
            pending.derive("drop_last", False, "so that few epochs see every image")


class SeqFolder(ReadsAnyLayout):
    NAME = "seq-folder"
    # It looks like class folders, but its val/ is labelled by a table.
    LAYOUTS = (tiny_imagenet,)
    SETTINGS = [Preparation]
    IS_USERS_OWN = True

    @property
    def crops(self) -> bool:
        return self.earlier.crops if self.earlier else self.config.of(Preparation).centre_crop

    def decoding(self) -> Decoding:
        return replace(super().decoding(), crops=self.crops)

    def order_of_classes(self, data: ImageData) -> list[int]:
        order, names = super().order_of_classes(data), data.class_names
        if self.settings.class_order_seed is None or not NamedImages.of(data).files:
            return order
        if self.stored and set(names) <= set(self.stored.class_names):
            return [names.index(name) for name in self.stored.class_names if name in names]
        # PyCIL permutes torchvision's labels, which number the folders sorted as text: 1, 10, 2, B, a.
        as_text = sorted(range(len(names)), key=names.__getitem__)
        return [as_text[position] for position in order]

    def problem(self, data: ImageData, class_names: Sequence[str], ends: Sequence[int]) -> Problem:
        return replace(
            super().problem(data, class_names, ends),
            flip=self.config.of(Preparation).mirror,
            crops=self.crops,
            reduces_jpegs=self.decoding().reduces,
        )

    def tasks(self) -> Tasks:
        data = NamedImages.of(self.load())
        if not data.class_domains:
            return self.class_tasks(data)
        if not all(data.class_names):
            raise UserError("--domains needs the folders <domain>/<class>, which this data does not have.")
        domains, classes = sorted_names(filter(None, data.class_domains)), sorted_names(data.class_names)
        problem = self.domain_problem(data, classes, domains)
        if self.settings.n_tasks not in (None, len(domains)):
            raise UserError(
                f"--n_tasks is {self.settings.n_tasks}, but the data has {len(domains)} domains, a task each."
            )
        class_of = np.array([classes.index(name) for name in data.class_names])
        # Test images of no domain of their own are those of every task.
        in_task = np.array([[own in (domain, "") for own in data.class_domains] for domain in domains])

        def by_domain(part: ImageSet) -> ImageSet:
            tasks, rows = in_task[:, part.labels].nonzero()
            return ImageSet(part.images, part.rows[rows], class_of[part.labels[rows]], tasks)

        tasks = self.assemble(data, problem, range(len(class_of)), by_domain)
        unlearnt = [name for label, name in enumerate(classes) if label not in tasks.train.labels]
        if unlearnt:
            raise UserError(f"the data has no training images of {some(unlearnt)}.")
        return tasks
