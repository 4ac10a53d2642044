"""A trained model on any labelled data, with the classes matched by name."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..config.general import Data, Experiment
from ..datasets.utils.file_benchmark import FileBenchmark
from ..datasets.utils.splitting import Role, Split, is_run_on
from ..training.building.own_images import full_benchmark
from ..training.building.resolve import resolve
from ..training.storage.trained import TrainedModel
from ..utils.errors import UserError, reraise_lack, some
from ..utils.system.console import progress_bar, say, warn
from .answers import Answers
from .cross_validation import can_refit, left_out_answers
from .image_record import NO_HASH, NO_LABEL, record_of
from .named_images import NamedImages, matching_names
from .near_copies import with_near_copies

_BATCH_SIZE = 64
_NEVER_MET = -2
_ONE_PASS = {"freeze": "all", "n_epochs": 1}


def _load(trained: TrainedModel, given: Mapping[str, Any], is_own_place: bool) -> tuple[NamedImages, bool]:
    """As the run's dataset, or else as the user's own images. Also whether it `keeps_units_together`."""
    own, failures = trained.model.config.of(Experiment).dataset, []
    reads_files = issubclass(trained.model.config.parts.dataset, FileBenchmark)
    if "dataset" in given or "data_path" not in given:
        names = [given.get("dataset", own)]
    else:
        names = [own, "seq-folder"] if reads_files else ["seq-folder"]
    for name in dict.fromkeys(names):
        config = resolve(
            {**given, **_ONE_PASS, "dataset": name, "image_size": trained.model.problem.image_size}
        )
        benchmark = full_benchmark(config)
        benchmark.earlier = trained.model.problem
        if is_own_place and trained.may_have_misread:
            benchmark.wanted_fingerprint = trained.data_fingerprint
        try:
            data = NamedImages.of(benchmark.load())
            return data, benchmark.keeps_units_together(data)
        except UserError as error:
            reraise_lack(error)
            failures.append(error)
    raise failures[-1]


def _can_split_again(trained: TrainedModel, data: NamedImages) -> bool:
    """Whether these are all the images that the model has met, as its run read them."""
    return is_run_on(trained.data_fingerprint, data.fingerprint) and not trained.model.problem.first_task


def _roles(trained: TrainedModel, data: NamedImages, by_image: bool) -> np.ndarray:
    """What the run, and those that it extends, did with each image."""
    model, record = trained.model, record_of(trained.model.problem)
    if _can_split_again(trained, data) and (record.n_unrecorded or not by_image):
        return Split(data, model.config.of(Data), model.seed, record.test_seed).roles
    roles, learnt = record.look_up(data.digests, record.roles, _NEVER_MET), record.having(Role.LEARNT)
    is_learnt = learnt.holds(data.digests)
    is_test = np.arange(len(roles)) >= len(data.train_labels)
    if is_test.any() and not by_image:
        is_learnt &= ~is_test
    else:
        originals = None
        if is_test.any():  # as in training, a near copy in the user's test split is scored
            record = record.unlink_near_copies()
        elif record.sketches.any() or (record.hashes != NO_HASH).any():
            originals, record = with_near_copies(data, record)
        units, earlier_units = record.units(data.digests, data.groups, originals)
        is_shared = np.isin(units, earlier_units[record.roles == Role.LEARNT])
        if is_test.any():
            is_learnt |= is_shared & is_test
        else:
            is_unrecorded = np.isin(data.labels, record.may_have_learnt(data.digests, data.labels))
            is_learnt |= is_shared | (is_unrecorded & (roles == _NEVER_MET))
    return np.where(is_learnt, Role.LEARNT, np.where(roles == Role.LEARNT, Role.TEST, roles))


def _chosen(trained: TrainedModel, data: NamedImages, by_image: bool, part: str) -> np.ndarray:
    """True for each image to score."""
    is_test = np.arange(len(data.labels)) >= len(data.train_labels)
    if part == "all":
        return np.ones_like(is_test)
    roles = _roles(trained, data, by_image)
    is_learnt = roles == Role.LEARNT
    if part == "train":
        return is_learnt & ~is_test if is_learnt.any() else ~is_test
    if part == "auto" and trained.model.config.of(Data).validation and Role.VALIDATION in roles:
        say("These are the images of the run's validation set.")
        return roles == Role.VALIDATION
    chosen = is_test & ~is_learnt if is_test.any() else np.isin(roles, (Role.TEST, _NEVER_MET))
    n_learnt = (is_learnt & is_test if is_test.any() else is_learnt).sum()
    if n_learnt:
        say(f"The model has learnt {n_learnt:,} of these images, or others of their groups.")
    elif record_of(trained.model.problem).n_unrecorded and not is_test.any():
        say("The data has no test split, so all its images are scored, even any that were trained on.")
    return chosen


def _labels(data: NamedImages, learnt: list[str]) -> np.ndarray:
    """Each image's class in the model's order, matched by name."""
    names = data.class_names
    known = matching_names(names, learnt)
    if not known:
        raise UserError(
            f"the data has the classes {some(names)}, and the model has learnt none of them, only"
            f" {some(learnt)}."
        )
    if all(map(str.isdecimal, names)) and any(re.fullmatch(r".*\D\d+", name) for name in learnt):
        warn("these numbers were taken for the model's classes without a prefix. See --class_prefix.")
    foreign = [name for label, name in enumerate(names) if label not in known]
    if foreign:
        warn(f"left out, as the model has not learnt them: {some(foreign)}.")
    return np.array([known.get(label, NO_LABEL) for label in range(len(names))])[data.labels]


def answers_on(trained: TrainedModel, given: Mapping[str, Any], part: str, is_own_place: bool) -> Answers:
    """`given` holds the flags that find and read the data. `part` is auto, test, train or all.

    `is_own_place` says whether the run was trained on the files there.
    """
    model = trained.model
    if model.problem.domains and "data_path" not in given:
        raise UserError(
            "name the images with --data_path: the run's result.json has its accuracy on each domain."
        )
    data, by_image = _load(trained, given, is_own_place)
    knows_what_it_learnt = len(record_of(model.problem)) or _can_split_again(trained, data)
    if is_own_place and part != "all" and not (len(data.test_labels) or knows_what_it_learnt):
        raise UserError(
            "this run has not recorded which of its images it learnt, and they do not tell any more. Name"
            " other images with --data_path, or score the learnt ones too with --split all."
        )
    for note in data.notes:
        warn(note)
    if data.layout:
        say(f"Layout: {data.layout}.")
    labels = _labels(data, trained.learnt_classes)
    rows = np.flatnonzero(_chosen(trained, data, by_image, part) & (labels != NO_LABEL))
    if not len(rows):
        return _cross_validated(trained, data, labels)
    probabilities, starts = [], range(0, len(rows), _BATCH_SIZE)
    with progress_bar(len(rows), "evaluating", "image", delay=2) as bar:
        for scores in trained.scores(
            torch.from_numpy(data.pixels(rows[n : n + _BATCH_SIZE])) for n in starts
        ):
            probabilities.append(scores.softmax(1).cpu().numpy())
            bar.update(len(scores))
    return Answers(data, trained.learnt_classes, rows, labels[rows], np.concatenate(probabilities))


def _cross_validated(trained: TrainedModel, data: NamedImages, labels: np.ndarray) -> Answers:
    model = trained.model
    if can_refit(model) and not len(data.test_labels):
        answers = left_out_answers(model, trained.classifier, trained.calibration, data)
        answers = replace(answers, labels=labels[answers.rows]).where(labels[answers.rows] != NO_LABEL)
        if len(answers.rows):
            say("No other image is left, so each is scored by a fit that leaves out its group and copies.")
            return answers
    raise UserError("no image is left that the model has not learnt. --split all scores them anyway.")
