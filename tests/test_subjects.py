"""No split parts a subject, and no image of a subject that was trained on is scored."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import dualhsic
from dualhsic.utils.errors import UserError
from helpers import load, predictions_csv

SUBJECT_COUNT, IMAGES_PER_SUBJECT = 20, 6
SMALL = {"model": "sgd", "backbone": "mlp", "image_size": 8, "n_epochs": 1, "n_tasks": 1}


def write_table(**columns):
    """Each column is a function of the subject and the image's index. Pixel 0 holds the subject."""
    Path("photos").mkdir()
    rng, rows = np.random.default_rng(0), []
    for subject in range(SUBJECT_COUNT):
        for index in range(IMAGES_PER_SUBJECT):
            pixels = rng.integers(256, size=(8, 8, 3), dtype=np.uint8)
            pixels[0, 0] = subject
            Image.fromarray(pixels).save(f"photos/{subject}_{index}.png")
            values = {name: get_value(subject, index) for name, get_value in columns.items()}
            rows.append({"file": f"{subject}_{index}.png", "label": "ab"[subject % 2], **values})
    with Path("photos/labels.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def get_subjects(images):
    return set(images.images[images.rows, 0, 0, 0].tolist())


def get_subject_id(subject, index):
    return f"P{subject}"


def get_session(subject, index):
    return index % 3


@pytest.mark.parametrize(
    "columns",
    [
        {"patient_id": get_subject_id, "session": get_session},
        {"session": get_session, "mouse_id": get_subject_id},
        {"lesion_id": get_subject_id, "study": get_session, "scan": lambda subject, index: index % 2},
        {"patient": get_subject_id, "lesion_id": lambda subject, index: f"{subject}-{index % 2}"},
        {"patient": get_subject_id, "group": lambda subject, index: subject // 4 if index else ""},
        {"patient": lambda subject, index: f"{'Pp'[index % 2]}{subject}"},
        {
            "patient": lambda subject, index: f"{subject}-{index // 3}",
            "donor": lambda subject, index: f"{subject}-{index % 3}",
        },
    ],
    ids=",".join,
)
def test_no_split_parts_a_subject(columns):
    write_table(**columns)
    for settings in ({}, {"validation": 20}):
        tasks = load("seq-folder", "photos", image_size=8, **settings)
        held_out = get_subjects(tasks.evaluation)
        assert len(held_out) >= 2 and held_out.isdisjoint(get_subjects(tasks.train))


def test_a_cache_entry_with_groups_of_another_rule_is_read_again():
    write_table(patient_id=get_subject_id, session=get_session)
    expected = load("seq-folder", "photos", image_size=8).fingerprint
    (path,) = Path("data/cache").glob("*.json")
    index = json.loads(path.read_text())
    del index["reading"]["group_rule"]
    index["reading"]["group_names"] = [name[-5] for name in index["reading"]["files"]]
    path.write_text(json.dumps(index))
    assert load("seq-folder", "photos", image_size=8).fingerprint == expected


def test_a_test_image_of_a_trained_subject_is_not_scored(cli):
    write_table(
        patient=get_subject_id, split=lambda subject, index: "test" if subject < 4 or index == 0 else "train"
    )
    assert get_subjects(load("seq-folder", "photos", image_size=8).evaluation) == {0, 1, 2, 3}
    result = dualhsic.run(data_path="photos", run_dir="run", **SMALL)
    assert result["data"]["n_evaluation"] == len(predictions_csv(cli, "run")) == 4 * IMAGES_PER_SUBJECT
    unfiltered = load("seq-folder", "photos", image_size=8, group_column="off")
    assert len(get_subjects(unfiltered.evaluation)) == SUBJECT_COUNT


def test_a_test_split_of_trained_subjects_alone_is_refused():
    write_table(patient=get_subject_id, split=lambda subject, index: "train" if index else "test")
    with pytest.raises(UserError, match="no test image is left: all share a group"):
        load("seq-folder", "photos", image_size=8)


@pytest.mark.parametrize("settings", [{}, {"validation": 20}])
def test_classes_that_are_one_group_each_are_refused_with_that_cause(settings):
    write_table(patient=lambda subject, index: subject % 2)
    with pytest.raises(UserError, match="each class is one group"):
        load("seq-folder", "photos", image_size=8, group_column="patient", **settings)


def test_a_run_of_one_epoch_trains_on_every_image():
    write_table()
    dualhsic.run(data_path="photos", run_dir="run", batch_size=40, **SMALL)
    assert json.loads(Path("run/losses.jsonl").read_text())["total_steps"] == 3  # 96 images


@pytest.mark.parametrize("dataset", ["seq-tinyimg", "seq-folder"])
def test_tiny_imagenet_with_a_sorted_validation_directory(dataset):
    rng, annotations = np.random.default_rng(0), []
    for label in range(200):
        name = f"n{label:08}"
        for path in (Path("tiny/train", name, "images/0.JPEG"), Path("tiny/val", name, f"val_{label}.JPEG")):
            path.parent.mkdir(parents=True)
            Image.fromarray(rng.integers(256, size=(64, 64, 3), dtype=np.uint8)).save(path, "JPEG")
        annotations.append(f"val_{label}.JPEG\t{name}\t0\t0\t63\t63\n")
    Path("tiny/val/val_annotations.txt").write_text("".join(annotations))
    tasks = load(dataset, "tiny", image_size=8)
    assert list(tasks.train.labels) == list(tasks.evaluation.labels) == list(range(200))
