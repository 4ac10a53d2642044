"""The tasks of a stored run, which keeps the split that it began with."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..datasets.reading.image_data import ImageData
from ..datasets.utils.splitting import Role
from ..datasets.utils.tasks import ImageSet, Problem, Tasks
from .extension.tasks import extended_tasks, learnt_problem
from .image_record import record_of
from .known_images import KnowsEachImage
from .named_images import NamedImages

_FOLLOWS_ITS_RECORD = (
    "a new run would read these files otherwise. This one goes on with the images, classes and splits that"
    " it has recorded."
)


class RepeatsStoredTasks(KnowsEachImage):
    def tasks_again(self, stored: Problem, description: Mapping[str, Any]) -> Tasks:
        """They have the stored fingerprint only if they are the stored run's."""
        self.stored, record = stored, record_of(stored)
        fingerprint = description["data"]["fingerprint"]
        may_have_misread = description.get("may_have_misread")
        if may_have_misread:
            self.earlier, self.wanted_fingerprint = stored, fingerprint
        tasks = self._tasks_of_today(stored)
        if not self.keeps_units_together(tasks.source):
            return tasks
        if not record.has_learnt_images:
            if fingerprint not in (tasks.source.fingerprint, tasks.fingerprint):
                return tasks
            problem = replace(tasks.problem, class_names=stored.class_names)
            return replace(tasks, problem=problem, fingerprint=fingerprint)
        # A fingerprint also covers the copies of images that the run left out, and so did not record.
        has_same_classes = list(stored.class_names) == list(tasks.problem.class_names)
        if has_same_classes and record.has_same_rows(record_of(tasks.problem)):
            return replace(tasks, fingerprint=fingerprint)
        has_other_split = (
            description.get("may_have_other_groups")
            and has_same_classes
            and record.includes(record_of(tasks.problem))
        )
        recorded = (
            self._as_recorded(stored, tasks.source, fingerprint)
            if may_have_misread or has_other_split
            else None
        )
        return recorded or tasks

    def _tasks_of_today(self, stored: Problem) -> Tasks:
        """With a checkpoint of its own, an extension no longer needs the run that it extends."""
        if not stored.first_task:
            return self.tasks()
        revisited = stored.shared_classes.get(stored.first_task, ())
        return extended_tasks(self, learnt_problem(stored, stored.first_task), revisited)

    def _as_recorded(self, stored: Problem, data: ImageData, fingerprint: str) -> Tasks | None:
        """Each image with its recorded class, task and role. None if the data lacks one of them."""
        record = record_of(stored)
        record = record.where(record.tasks >= stored.first_task)
        row_of = {digest: row for row, digest in enumerate(NamedImages.of(data).digests.tolist())}
        if not row_of.keys() >= set(record.digests.tolist()):
            return None
        images = data.train_images
        if len(data.test_images):
            images = np.concatenate([images, data.test_images])

        def having(role: Role) -> ImageSet:
            own = record.having(role)
            rows = np.array([row_of[digest] for digest in own.digests.tolist()], int)
            return ImageSet(images, rows, own.labels, own.tasks)

        return Tasks(
            stored,
            train=having(Role.LEARNT),
            evaluation=having(Role.VALIDATION if self.settings.validation else Role.TEST),
            calibration=having(Role.CALIBRATION),
            fingerprint=fingerprint,
            source=data,
            notes=[_FOLLOWS_ITS_RECORD],
        )
