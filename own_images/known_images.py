"""What a dataset gains here: a record of its images, and splits that keep copies and subjects together."""

from typing import ClassVar

from ..config.own_images import OFF
from ..datasets.reading.image_data import ImageData
from ..datasets.utils.benchmark import Benchmark
from ..datasets.utils.splitting import Split
from ..datasets.utils.tasks import Problem
from .image_record import ImageRecord, record_of
from .image_split import RecordedSplit, SplitByUnits
from .named_images import NamedImages
from .refit import Refit


class KnowsEachImage(Benchmark):
    """A benchmark with a published test split keeps its plain split, copies and all."""

    MIXES_INTO: ClassVar[type[Benchmark]] = Benchmark
    IS_USERS_OWN: ClassVar[bool] = False

    earlier: Problem | None = None
    """Set to read the data for a trained model: at its scale, and even if there is a single class."""
    stored: Problem | None = None
    """Set to read the data for a stored run, which keeps its order of classes and its split."""
    wanted_fingerprint = ""
    """Set where any decoded images with this fingerprint will do."""

    def keeps_units_together(self, data: ImageData) -> bool:
        """Whether copies, groups and what was learnt before have a say in the splits."""
        return self.IS_USERS_OWN or not len(data.test_labels)

    def records_images(self, data: ImageData) -> bool:
        return self.keeps_units_together(data) or issubclass(self.config.parts.model, Refit)

    def split(self, data: ImageData, problem: Problem) -> Split:
        if not self.records_images(data):
            return super().split(data, problem)
        record = record_of(problem) if problem.first_task else ImageRecord()
        has_no_groups = self.config.values.get("group_column") in OFF
        finds_near_copies = self.IS_USERS_OWN and not has_no_groups
        own_record = record_of(self.stored) if self.stored else None
        # A run that has noted no learnt image had no way to keep copies together.
        knew_its_images = own_record is None or own_record.has_learnt_images or not own_record.n_unrecorded
        kind = SplitByUnits if self.keeps_units_together(data) and knew_its_images else RecordedSplit
        return kind(NamedImages.of(data), self.config, record, finds_near_copies, own_record)
