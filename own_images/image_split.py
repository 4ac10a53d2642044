"""Splits that note each image in the run's record, and that keep copies and subjects together."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..config.config import Config
from ..config.general import Data, Experiment
from ..datasets.utils.splitting import Role, Split, marked, n_held_out
from ..datasets.utils.tasks import ImageSet, Problem, Tasks
from ..utils.errors import UserError, some
from ..utils.seeding import generator
from .image_record import NO_HASH, ImageRecord, with_record
from .named_images import NamedImages
from .near_copies import with_near_copies
from .sketches import N_BYTES

_LEFT_OUT = -1
"""In place of a role, for an image that the run does not use."""


class RecordedSplit(Split):
    """A benchmark's plain split, whose images are added to `record`.

    Args:
        record: What the runs before this one know of their images.
        finds_near_copies: Whether an image that was resized, mirrored or the like counts as a copy.
        own_record: That of a stored run, whose near copies are not sought again.
    """

    data: NamedImages

    def __init__(
        self,
        data: NamedImages,
        config: Config,
        record: ImageRecord,
        finds_near_copies: bool = False,
        own_record: ImageRecord | None = None,
    ) -> None:
        self.record = record
        self.is_new_run = own_record is None
        self.sketches = np.zeros((len(data.labels), N_BYTES), np.uint8)
        self.originals = data.digests
        if finds_near_copies and len(data.labels):
            self.sketches = data.sketches
            if own_record:
                recorded = own_record.look_up(data.digests, own_record.originals, 0)
                self.originals = np.where(own_record.holds(data.digests), recorded, data.digests)
            else:
                self.originals, self.record = with_near_copies(data, record)
        test_seed = 0 if own_record is None else own_record.test_seed
        super().__init__(data, config.of(Data), config.of(Experiment).seed, test_seed)

    def tasks(self, problem: Problem, images: Mapping[Role, ImageSet]) -> Tasks:
        data, record = self.data, self.record
        for role, part in images.items():
            if part.warps is not None:  # the network never gets these pixels as they are stored
                continue
            rows = part.rows
            if role == Role.TEST and len(data.test_labels):
                rows = rows + len(data.train_labels)
            record += ImageRecord(
                data.digests[rows],
                part.labels,
                data.groups[rows],
                part.tasks(problem),
                np.full(len(part), role),
                np.full(len(part), NO_HASH),
                self.originals[rows],
                self.sketches[rows],
            )
        return super().tasks(with_record(problem, record), images)


class SplitByUnits(RecordedSplit):
    """Copies and the images of one group form a unit, which is never parted. No image is learnt twice."""

    def assign_roles(self) -> None:
        data, record = self.data, self.record
        if data.only_split == "test":
            raise UserError("every row of the manifest has the split test. Mark some rows train.")
        if data.only_split:  # the manifest says that all of these are to be learnt
            self.settings = replace(self.settings, holdout=0, calibration=0)
        self.units, earlier_units = record.units(data.digests, data.groups, self.originals)
        self._must_be_learnt = np.isin(self.units, earlier_units[record.roles == Role.LEARNT])
        if self.settings.holdout and not len(data.test_labels):
            held_before = earlier_units[np.isin(record.roles, (Role.TEST, Role.VALIDATION, Role.CALIBRATION))]
            self.roles[np.isin(self.units, held_before) & ~self._must_be_learnt] = Role.TEST
        self._leave_out_copies()
        self._leave_out_trained_subjects()
        self._note_near_copies_in_test_split()
        super().assign_roles()
        self._note_classes_of_copies()
        self._require_evaluation_images()

    def _leave_out_copies(self) -> None:
        data = self.data
        is_known = self.record.having(Role.LEARNT).holds(data.digests)
        is_copy = ~self.is_train & (is_known | np.isin(data.digests, data.digests[self.is_train]))
        is_disputed = _in_two_classes(data)
        self.roles[is_known | is_copy | is_disputed] = _LEFT_OUT
        for left_out, reason in (
            (is_copy, "they are copies of training images"),
            (is_disputed, "the same image is in two classes"),
        ):
            if left_out.any():
                names = map(data.name_of, np.flatnonzero(left_out).tolist())
                self.notes.append(f"left out, as {reason}: {some(names, 3)}.")
        if is_copy.any() and not (self.roles == Role.TEST).any():
            raise UserError(
                f"no test image is left: all {is_copy.sum()} are copies of training images, such as"
                f" {data.name_of(int(is_copy.argmax()))}. Remove the test split, or fill it with other"
                " images."
            )

    def _find_shared_test_images(self, record: ImageRecord, originals: np.ndarray | None) -> np.ndarray:
        """True for each test image that is in one unit with a learnt image."""
        units, earlier_units = record.units(self.data.digests, self.data.groups, originals)
        learnt = np.concatenate(
            [units[self.roles == Role.LEARNT], earlier_units[record.roles == Role.LEARNT]]
        )
        return np.isin(units, learnt) & (self.roles == Role.TEST)

    def _leave_out_trained_subjects(self) -> None:
        is_shared = self._find_shared_test_images(self.record.unlink_near_copies(), originals=None)
        self.roles[is_shared] = _LEFT_OUT
        self._shared_count = int(is_shared.sum())
        cause = "share a group with training images"
        advice = "To score them anyway, add --group_column off."
        if self._shared_count:
            if self.is_new_run and not self.settings.validation and Role.TEST not in self.roles:
                raise UserError(
                    f"no test image is left: all {cause}. Remove the test split to get a new one. {advice}"
                )
            self.notes.append(
                f"{self._shared_count} images of your test split are not scored, as they {cause}. {advice}"
            )

    def _note_near_copies_in_test_split(self) -> None:
        """They are scored, because distinct images of a simple shape also look like copies."""
        count = self._find_shared_test_images(self.record, self.originals).sum()
        if count:
            self.notes.append(
                f"{count} images of your test split are near copies of training images, so the accuracy may"
                " be higher than on new images."
            )

    def _require_evaluation_images(self) -> None:
        """Where a split was due, but each class is one unit."""
        settings, is_learnt = self.settings, self.roles == Role.LEARNT
        role = Role.VALIDATION if settings.validation else Role.TEST
        is_due = settings.validation or (settings.holdout and not len(self.data.test_labels))
        has_units = len(set(self.units[is_learnt])) < len(set(self.data.digests[is_learnt]))
        if self.is_new_run and is_due and has_units and not len(self.record) and role not in self.roles:
            raise UserError(
                f"no image can be held out as the {role.name.lower()} set, because each class is one group,"
                " or its images look like copies of one picture. If they are distinct, add --group_column"
                " off, or name another column. --holdout 0 trains without a test set."
            )

    def _note_classes_of_copies(self) -> None:
        of_copies = [
            self.data.class_names[label]
            for label, rows in enumerate(self.rows_by_class(Role.LEARNT))
            if len(set(self.originals[rows])) == 1 and len(set(self.data.digests[rows])) > 1
        ]
        if of_copies:
            self.notes.append(
                f"all training images of {some(of_copies)} look like copies of one picture, and no split"
                " parts those. If they only look alike, add --group_column off."
            )

    def hold_out(self, role: Role, percent: float, seed: int, purpose: str) -> None:
        """Whole units, until each class has its share. Every class keeps an image to learn."""
        by_class = self.rows_by_class(Role.LEARNT)
        members = defaultdict(list)
        for row in np.concatenate(by_class).tolist():
            members[self.units[row]].append(row)
        n_left = np.array([len(rows) for rows in by_class])
        for label, rows in enumerate(by_class):
            n_to_keep = len(rows) - n_held_out(len(rows), percent, role)
            for row in generator(seed, purpose, label).permutation(rows):
                if n_left[label] <= n_to_keep:
                    break
                if self.roles[row] == role or self._must_be_learnt[row]:
                    continue
                unit = members[self.units[row]]
                taken = np.bincount(self.data.labels[unit], minlength=len(n_left))
                if (n_left > taken)[taken > 0].all():
                    self.roles[unit] = role
                    n_left = n_left - taken

    def fingerprint(self) -> str:
        distinct, units = np.unique(self.units, return_inverse=True)
        fingerprint = super().fingerprint()
        if self.data.only_split or len(distinct) < len(units):
            fingerprint = marked(fingerprint, f"{self.data.only_split} {units.tolist()}")
        return marked(fingerprint, "without trained subjects") if self._shared_count else fingerprint


def _in_two_classes(data: NamedImages) -> np.ndarray:
    """True for each training image that is also a training image of another class."""
    n_train, names = len(data.train_labels), data.class_names
    classes = np.unique(names, return_inverse=True)[1][data.train_labels]
    pairs = np.unique(np.stack([data.digests[:n_train], classes]), axis=1)
    digests, counts = np.unique(pairs[0], return_counts=True)
    found = np.isin(data.digests[:n_train], digests[counts > 1])
    for emptied in np.setdiff1d(classes, classes[~found]):
        twins = np.isin(data.digests[:n_train], data.digests[:n_train][classes == emptied])
        raise UserError(
            f"the classes {some(sorted({names[label] for label in data.train_labels[twins]}))} hold the same"
            " images. Delete the class that is a copy."
        )
    return np.pad(found, (0, len(data.test_labels)))
