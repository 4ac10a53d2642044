"""Files that say what the images are. An image's pixels tell its class, its split and its number."""

import csv
import json
import os
import random
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
import yaml
from PIL import Image

import dualhsic
from dualhsic.commands.parsing import Parser
from dualhsic.commands.training_flags import add_training_flags, given_settings
from dualhsic.training.overview import omissions
from helpers import QUICK, assert_same_tasks, load, saved, shared

NAMES = ["red fox", "red panda", "Yak", "ñu"]
ITEMS = [(label, "train" if n < 3 else "test", n) for label in range(4) for n in range(5)]


def save(path, item):
    (path := Path("set", path)).parent.mkdir(parents=True, exist_ok=True)
    colour = (60 * item[0], 200 * (item[1] == "test"), item[2])
    Image.new("RGB", (4, 4), colour).save(path, "PNG")


def write(path, lines):
    Path("set", path).parent.mkdir(parents=True, exist_ok=True)
    Path("set", path).write_text("\n".join(lines) + "\n")


def read(flags="", path="set"):
    add_training_flags(parser := Parser("", ""), words := shlex.split(flags))
    return load("seq-folder", path, image_size=4, **given_settings(parser, parser.read(words)))


def assert_truth(tasks, items=ITEMS, names=None):
    """Every image is in its split, and the classes are the true ones, under any names."""
    pairs = set()
    for split, part in (("train", tasks.train), ("test", tasks.evaluation)):
        colours = part.pixels(slice(None))[:, 0, 0].tolist()
        assert sorted(colours) == sorted([60 * c, 200 * (s == "test"), n] for c, s, n in items if s == split)
        pairs |= {
            (tasks.problem.class_names[n], c[0] // 60) for n, c in zip(part.labels, colours, strict=True)
        }
    assert len(pairs) == tasks.problem.n_classes == len({item[0] for item in items})
    assert not names or pairs == {(name, label) for label, name in enumerate(names)}


def refusal(flags="", path="set"):
    with pytest.raises(dualhsic.UserError) as caught:
        read(flags, path)
    return str(caught.value)


def advice(message):
    """The flags that a message offers, each with its value."""
    return re.findall(r"(?:add|with|or|too,) (--\w+ (?:'[^']*'|[^\s;]*[^\s;.,]))", message)


@pytest.fixture(scope="module")
def makers():
    return runpy.run_path(str(shared("cases/make_cases.py")))


@pytest.fixture
def case(makers):
    def make(name):
        makers[name](Path("set"))
        return np.array(makers["COLOURS"])

    return make


def assert_colours(tasks, colours, sizes=(24, 16), n_classes=4):
    assert (len(tasks.train), len(set(tasks.evaluation.rows))) == sizes
    pairs = {
        (label, np.abs(colours - mean).sum(1).argmin(), np.abs(colours - mean).sum(1).min() < 60)
        for part in (tasks.train, tasks.evaluation)
        for label, mean in zip(part.labels, part.pixels(slice(None)).mean((1, 2)), strict=True)
    }
    assert len(pairs) == len({pair[1] for pair in pairs}) == tasks.problem.n_classes == n_classes
    assert all(is_close for *_, is_close in pairs)


@pytest.mark.parametrize(
    ("name", "flags", "first"),
    [
        ("nested_classes_listed", "", "church/indoor"),
        ("masks_beside_the_lists", "--label_column 2", "1"),
        ("yaml_split", "", "anchor"),
        ("labels_with_spaces", "", "brown bear"),
        ("labels_with_spaces", "--label_column 2", "brown bear"),
        ("one_hot_with_an_empty_row", "", "anchor"),
        ("jsonl_flat", "", "anchor"),
        ("three_label_sets", "--labels 'images_variant_*'", "Glider 200"),
    ],
)
def test_the_cases_that_are_read(name, flags, first, case):
    colours = case(name)
    assert_colours(tasks := read(flags), colours)
    assert tasks.problem.class_names[0] == first
    assert ("im60_jpg" in " ".join(omissions(tasks))) == name.startswith("one_hot")


@pytest.mark.parametrize(
    ("name", "words", "flags", "which"),
    [
        ("list_labels_unlike_folders", "0, 1, 2, 3.*day1, day2, day3", "", 0),
        ("masks_beside_the_lists", "any of the columns 2, 3, 4", "", 0),
        ("three_label_sets", "labelled both", "", 2),
    ],
)
def test_the_cases_whose_advice_leads_to_the_truth(name, words, flags, which, case):
    colours = case(name)
    message = refusal(flags)
    assert re.search(words, message) and "manifest" in message
    assert_colours(read(advice(message)[which]), colours)


def test_the_cases_with_domains(case):
    colours = case("domain_lists")
    assert_colours(tasks := read("--domains"), colours, (72, 48))
    assert tasks.problem.domains == ["clipart", "real", "sketch"]
    assert np.bincount(tasks.evaluation.in_tasks).tolist() == [16] * 3
    shutil.rmtree("set")
    case("sessions")
    assert_colours(tasks := read("--domains --test_split s3,s7,s10"), colours, (96, 36))
    assert set(tasks.problem.domains) == {f"s{n}" for n in (1, 2, 4, 5, 6, 8, 9, 11)}
    assert np.bincount(tasks.evaluation.in_tasks).tolist() == [36] * 8


def test_the_case_of_hashed_upload_names(case):
    colours = case("hashed_upload_names")
    assert_colours(tasks := read(), colours, (32, 8))
    assert tasks.problem.class_names == ["anchor", "bell", "cup", "drum"]


def test_the_case_of_labels_in_mat(case):
    case("labels_in_mat")
    assert "imagelabels.mat may hold labels or splits, and .mat files of labels are not read" in refusal()


FROZEN = {"model": "frozen_lda", "backbone": "smallcnn", "image_size": 8, "non_verbose": True}


def test_the_cases_of_extension(case):
    case("two_numbered_datasets")
    assert "Name one file with --data_path" in (message := refusal()) and "--label_column" not in message
    dualhsic.run(run_dir="a", data_path="set/first.npz", **FROZEN)
    result = dualhsic.run(extend="a", data_path="set/second.npz", class_prefix="b")
    assert len(result["data"]["class_names"]) == 8
    case("more_of_known_classes")
    dualhsic.run(run_dir="b", data_path="set/first", **FROZEN)
    dualhsic.run(run_dir="c", extend="b", data_path="set/later")
    assert saved("c")["model"]["weights"]["classifiers.lda.discriminant.counts"].tolist() == [16] * 4


@pytest.mark.parametrize(("name", "words"), [("deep_yaml", "nesting"), ("large_yaml", "100,000 bytes")])
def test_the_cases_of_oversized_settings(name, words, case, cli):
    case(name)
    status, _, err = cli("--config", "set/run.yaml", "--dry_run")
    assert status == 2 and words in err and err.count("\n") == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "n_train"), [("large_csv_beside_folders", 32), ("large_image", 33)])
def test_the_cases_of_oversized_files(name, n_train, case):
    case(name)
    assert len(read().train) == n_train
    shutil.rmtree("set")


def test_files_past_the_limits_are_refused():
    for item in ITEMS:
        save("{0}/{0}_{2}.png".format(*item), item)
    names = json.dumps(["{}_{}.png".format(label, n) for label, _, n in ITEMS])  # noqa: UP032
    for name, text, words in (
        ("a.json", "[" * 5000 + names + "]" * 5000, "32 levels"),
        ("a.yaml", "[" * 50 + names + "]" * 50, "32 levels"),
        ("a.csv", names.replace(",", "\n") + "," * 20_000_001, "20,000,000 cells"),
    ):
        write(name, [text])
        assert words in refusal()
        Path("set", name).unlink()
    Path("set/0/wide.pgm").write_bytes(b"P5 20000 20000 255 ")
    assert "300,000,000 pixels" in refusal()


def listed(file_of, row_of, pattern="{}.txt", header=()):
    for split in ("train", "test"):
        write(pattern.format(split), [*header, *(row_of(item) for item in ITEMS if item[1] == split)])
    for item in ITEMS:
        save(file_of(item), item)


def test_advice_between_two_images_two_columns_and_two_splits():
    def stem(item):
        return "p{}{}".format(item[0], item[2])  # noqa: UP032

    header = ["photo,thumb,genus,species,set,phase"]
    rows = "{0}.png,{0}_s.png,g{1},s{2},{3},{4}"
    other = {"train": "test", "test": "train"}
    listed(
        lambda i: f"rgb shots/{stem(i)}.png",
        lambda i: rows.format(stem(i), i[0] // 2, i[0] % 2, i[1], other[i[1]]),
        "{0[1]}.csv",
        header,
    )
    for item in ITEMS:
        for name in (f"gt/{stem(item)}.png", f"rgb shots/{stem(item)}_s.png"):
            save(name, (0, "train", 99))
    flags = ""
    for wanted in ("--split_column set", "--image_folder 'rgb shots'", "--label_column genus+species"):
        assert wanted in advice(message := refusal(flags)), message
        flags += f" {wanted}"
    assert_truth(read(flags), names=["g0 s0", "g0 s1", "g1 s0", "g1 s1"])


def test_advice_between_two_columns_of_images():
    listed(
        lambda i: f"{i[0]}{i[2]}.png",
        lambda i: f"x{i[0]}{i[2]}.png,{i[0]}{i[2]}.png,{i[0]}",
        "{}.csv",
        ["a,b,y"],
    )
    for item in ITEMS:
        save(f"x{item[0]}{item[2]}.png", (0, "train", 99))
    assert_truth(read(advice(refusal())[1]))


def test_advice_where_lists_and_folders_disagree():
    listed(lambda i: f"{NAMES[i[0]]}/{i[2]}.png", lambda i: f"{NAMES[i[0]]}/{i[2]}.png {i[2] % 2}")
    from_lists, from_folders, without_lists = advice(refusal())[:3]
    assert_truth(read(from_folders), names=NAMES)
    assert (read(from_lists).problem.class_names, len(read(from_lists).evaluation)) == (["0", "1"], 8)
    assert (read(without_lists).problem.n_classes, len(read(without_lists).evaluation)) == (4, 4)


def test_advice_for_nested_folders():
    for item in ITEMS:
        save(
            f"{item[1]}/{['church', 'market'][item[0] // 2]}/{['in', 'out'][item[0] % 2]}/{item[2]}.png", item
        )
    outer, whole, pooled = advice(refusal())[:3]
    assert_truth(read(whole), names=["church/in", "church/out", "market/in", "market/out"])
    assert (read(outer).problem.class_names, read(pooled).problem.class_names) == (
        ["church", "market"],
        ["in", "out"],
    )
    assert read("--domains").problem.domains == ["church", "market"]


def test_advice_for_folders_that_look_like_splits():
    for item in ITEMS:
        save(f"{['train', 'test', 'val', 'eval'][item[0]]}/{item[2]}.png", item)
    assert read(advice(refusal())[0]).problem.class_names == ["eval", "test", "train", "val"]


def test_advice_between_test_sets_and_between_folds():
    listed(lambda i: f"{i[0]}{i[2]}.png", lambda i: f"{i[0]}{i[2]}.png {i[0]}", "{}_1.txt")
    shutil.copy("set/test_1.txt", "set/train_2.txt")
    shutil.copy("set/train_1.txt", "set/test_2.txt")
    assert "--train_split A --test_split B" in refusal()
    assert_truth(read("--train_split train_1 --test_split test_1"))
    shutil.rmtree("set")
    for item in ITEMS:
        save(
            f"{['train', 'train', 'train', 'test_easy', 'test_hard'][item[2]]}/{item[0]}/{item[2]}.png", item
        )
    assert "--test_split A or A,B" in refusal()
    assert_truth(read("--test_split test_easy,test_hard"))


def test_advice_between_arrays_of_labels():
    arrays = {}
    for split in ("train", "test"):
        colours = np.array([(60 * c, 200 * (s == "test"), n) for c, s, n in ITEMS if s == split], np.uint8)
        arrays[f"{split}_images"] = np.tile(colours[:, None, None], (1, 4, 4, 1))
        arrays |= {
            f"{split}_fine_labels": colours[:, 0] // 60,
            f"{split}_coarse_labels": colours[:, 0] // 120,
        }
    np.savez("set.npz", **arrays)
    assert "--label_column" in refusal(path="set.npz")
    assert_truth(read("--label_column fine", "set.npz"))


def test_advice_to_test_on_a_fold():
    listed(
        lambda i: f"{i[0]}{i[2]}.png",
        lambda i: f"{i[0]}{i[2]}.png,{i[0]},{i[2] // 3}",
        "{0[1]}.csv",
        ["file,y,fold"],
    )
    assert "add --split_column fold --test_split VALUE" in " ".join(omissions(read()))
    assert_truth(read("--split_column fold --test_split 1"))


@pytest.mark.parametrize("kind", ["mat", "xml", "coco", "sidecars", "npy"])
def test_an_unread_file_of_labels_stops_the_run_until_it_is_waived(kind):
    files = [f"{item[1]}/{NAMES[item[0]]}/im{item[0]}{item[2]}.png" for item in ITEMS]
    for file, item in zip(files, ITEMS, strict=True):
        save(file, item)
    if kind == "mat":
        scipy.io.savemat("set/info.mat", {"y": np.arange(20)})
    elif kind == "npy":
        np.save("set/labels.npy", np.arange(20))
    elif kind == "xml":
        write(
            "a.xml", [f'<image name="{file}"><tag label="x{n % 2}"/></image>' for n, file in enumerate(files)]
        )
    elif kind == "coco":
        images = [{"id": n, "file_name": file, "license": n % 2} for n, file in enumerate(files)]
        write(
            "a.json",
            [json.dumps({"images": images, "annotations": [{"image_id": 0, "category_id": 1}] * 20})],
        )
    for file in files * (kind == "sidecars"):
        write(file.replace(".png", ".txt"), ["1 0.5 0.5 0.2 0.2"])
    message = refusal()
    assert re.search(r"info.mat|labels.npy|a.xml|a.json|im\d\d.txt", message)
    assert_truth(tasks := read(advice(message)[0]), names=NAMES)
    assert "passed over" in " ".join(omissions(tasks))


@pytest.mark.parametrize(
    ("header", "row", "words"),
    [
        ("file,label", lambda i: ["Yak", "yak", "emu", "gnu"][i[0]], "spell them alike"),
        ("file,label", lambda i: ["yak", "yak.", "emu", "gnu"][i[0]], "spell them alike"),
        ("file,label", lambda i: ["yak", "\uff59ak", "emu", "gnu"][i[0]], "spell them alike"),
        ("file,label", lambda i: ["fox, red", "fox, grey", "emu", "gnu"][i[0]], "beyond its header"),
        (
            "file,a,b,c,d",
            lambda i: ",".join(str(int(n == i[0] or i == (0, "train", 0))) for n in range(4)),
            "needs one",
        ),
    ],
)
def test_two_classes_never_become_one(header, row, words):
    listed(lambda i: f"{i[0]}{i[2]}.png", lambda i: f"{i[0]}{i[2]}.png,{row(i)}", "{}.csv", [header])
    assert words in refusal()


def test_a_legend_of_the_classes_is_no_table_of_images():
    listed(lambda i: f"{5 * i[0] + i[2]}.png", lambda i: f"{5 * i[0] + i[2]}.png {i[0]}")
    write("classes.csv", ["id,class", *(f"{n},{name}" for n, name in enumerate(NAMES))])
    write("id2label.json", [json.dumps(dict(enumerate(NAMES)))])
    assert_truth(read())


def test_a_missing_image_is_not_replaced_by_a_namesake():
    listed(lambda i: f"c{i[0]}/{i[0] // 2}{i[2]}.png", lambda i: f"c{i[0]}/{i[0] // 2}{i[2]}.png {i[0]}")
    Path("set/c0/00.png").unlink()
    assert "train.txt, line 1 lists it" in refusal()


AWKWARD = ["=SUM(A1)", "'-x", 'a, "b"; c', "007"]


@pytest.mark.parametrize("packed", [False, True])
def test_a_manifest_is_safe_in_a_spreadsheet_and_read_back_from_anywhere(packed, cli):
    for item in ITEMS:
        save(f"{AWKWARD[item[0]]}/{item[1]}/# {item[2]}, é.png", item)
    path = shutil.make_archive("packed", "zip", "set") if packed else "set"
    assert cli("inspect", path, "--save", "far/away.csv", "--image_size", 4)[0] == 0
    header, *rows = csv.reader(Path("far/away.csv").read_text("utf-8-sig").splitlines())
    assert header == ["file", "label", "split"] and not any(cell[0] in "=+-@" for row in rows for cell in row)
    assert_truth(tasks := read("--labels far/away.csv", path), names=AWKWARD)
    assert_same_tasks(tasks, read("", path))
    assert "exists already" in cli("inspect", path, "--save", "far/away.csv")[2]
    Path("far/away.csv").write_text(Path("far/away.csv").read_text().replace(",007,", ",bond,"))
    assert_truth(read("--labels far/away.csv", path), names=[*AWKWARD[:3], "bond"])


def test_a_manifest_is_the_way_out_of_a_refusal(cli):
    for item in ITEMS:
        save("{1} {0} {2}.png".format(*item), item)
    Path("set/labels.mat").touch()
    status, _, err = cli("inspect", "set", "--save", "set/mine.csv")
    assert status == 2 and "left to fill in" in err and "has no label" in refusal("--labels set/mine.csv")
    header, *names = Path("set/mine.csv").read_text("utf-8-sig").replace(",,", "").splitlines()
    write("mine.csv", [header, *(f"{name},{name.split()[1]},{name.split()[0]}" for name in names)])
    for flags, path in (("--labels set/mine.csv", "set"), ("--labels mine.csv", "set"), ("", "set/mine.csv")):
        assert_truth(read(flags, path), names="0123")
    write("mine.csv", [Path("set/mine.csv").read_text().replace(",train", ",trian", 1)])
    assert "'trian'" in refusal("--labels mine.csv")
    write("mine.csv", ["file,label,split,manifest_format"])
    assert "later release" in refusal("--labels mine.csv")


def test_a_manifest_keeps_the_domains(cli):
    for item in ITEMS:
        save(f"d{item[2] % 2}/{item[1]}/{item[0]}/{item[2]}.png", item)
    assert cli("inspect", "set", "--domains", "--save", "m.csv")[0] == 0
    assert_same_tasks(tasks := read("--labels m.csv"), read("--domains"))
    assert tasks.problem.domains == ["d0", "d1"]
    prefixed = read("--domains --class_prefix my_").problem
    assert (prefixed.domains, prefixed.class_names) == (["d0", "d1"], ["my_0", "my_1", "my_2", "my_3"])


def write_table(name, columns, form, rng):
    """`columns` maps each header to its values."""
    header, rows = list(columns), [list(row) for row in zip(*columns.values(), strict=True)]
    records, path = (
        [dict(zip(header, row, strict=True)) for row in rows],
        Path("set", f"{name}.{form.split()[0]}"),
    )
    path.parent.mkdir(exist_ok=True)
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in [header, *rows]:
            book.active.append(row)
        book.save(path)
    elif form.startswith("csv"):
        with path.open("w", newline="", encoding=rng.choice(["utf-8", "utf-8-sig", "utf-8"])) as file:
            csv.writer(file, delimiter=rng.choice(",;\t|")).writerows([header] * (form == "csv") + rows)
    else:
        text = {
            "txt": "\n".join(" ".join(map(str, row)) for row in rows),
            "jsonl": "\n".join(map(json.dumps, records)),
            "json": json.dumps(rng.choice([records, {"items": records}, columns, rows])),
            "yaml": yaml.safe_dump(rng.choice([records, columns])),
        }[form]
        path.write_text(text)
    return path


def write_random_dataset(rng):
    """Returns the files that say something of the images, and whether the layout has one reading."""
    names = rng.choice(
        [NAMES, ["0", "1", "2", "10"], ["train", "bus", "no", "Ford 100"], ["a-1", "a-2", "b_1", "ß"]]
    )
    place = rng.choice(
        ["", "pics", "my data/raw", "{split}", "{name}", "x/{name}", "{split}/{name}", "take {day}", "{site}"]
    )
    stem = rng.choice(
        ["{number}", "{number:04}", "img {number}", "a.b_{number}", *["{n}"] * ("name" in place)]
    )
    files = [
        f"{place}/{stem}.png".format(
            split=split, name=names[label], n=n, number=number + 20, day=n % 2, site="NS"[n % 2]
        )
        for number, (label, split, n) in enumerate(ITEMS)
    ]
    for file, item in zip(files := [file.lstrip("/") for file in files], ITEMS, strict=True):
        save(file, item)
    if place == "{split}/{name}" and rng.random() < 0.3:
        return [], True
    spell = rng.choice(
        [str, str, "./{}".format, "/home/me/old/{}".format, lambda f: f.replace("/", "\\"), lambda f: f[:-4]]
    )
    has_masks = rng.random() < 0.15
    for file in files * has_masks:
        save(f"masks/{Path(file).name}", (0, "train", 99))
    form = rng.choice(["csv", "csv", "csv bare", "txt", "txt", "jsonl", "json", "yaml", "xlsx"])
    file_key, label_key = (
        rng.choice(["file", "image_path", "data"]),
        rng.choice(["label", "class_name", "beast"]),
    )
    numbers, has_column, is_flipped = (rng.random() < 0.4 for _ in range(3))
    has_labels, tables = "name" not in place or rng.random() < 0.7, []
    for name in ["all"] if has_column else ["train", "test"]:
        own = [(file, item) for file, item in zip(files, ITEMS, strict=True) if name in ("all", item[1])]
        rng.shuffle(own)
        columns = {file_key: [spell(file) for file, _ in own]}
        if has_labels:
            columns[label_key] = [item[0] if numbers else names[item[0]] for _, item in own]
        if has_column:
            columns["split"] = [item[1] for _, item in own]
        tables.append((name, dict(reversed(columns.items())) if is_flipped else columns))
    pattern = rng.choice(["{}", "lists/{}", "zoo_{}_list"])
    paths = [write_table(pattern.format(name), columns, form, rng) for name, columns in tables]
    is_plain = not has_masks and not re.search("day|site", place) and (form != "txt" or spell("a.png") != "a")
    return paths, is_plain


@pytest.mark.slow
@pytest.mark.parametrize("block", range(int(os.environ.get("DUALHSIC_RANDOM_BLOCKS", "10"))))
def test_a_random_layout_gives_the_truth_or_a_refusal_that_names_the_file(block):
    failures = []
    for seed in range(50 * block, 50 * block + 50):
        shutil.rmtree("set", ignore_errors=True)
        tables, is_plain = write_random_dataset(random.Random(seed))
        try:
            assert_truth(load("seq-folder", "set", image_size=4))
        except dualhsic.UserError as error:
            if is_plain or not any(path.name in str(error) for path in tables):
                failures.append((seed, str(error)))
        except AssertionError:
            failures.append((seed, "misread"))
    assert not failures


def test_a_run_says_when_it_has_read_the_same_files_otherwise(cli):
    listed(lambda i: f"{NAMES[i[0]]}/{i[2]}.png", lambda i: f"{NAMES[i[0]]}/{i[2]}.png", "{}.yaml")
    dualhsic.run(run_dir="run", data_path="set", labels="folders", stop_after=1, **FROZEN)
    assert cli("--run_dir", "run", "--resume")[0] == 0
    for split in ("train", "test"):
        write(f"{split}.yaml", [f"- {NAMES[c]}/{n}.png" for c, own, n in ITEMS if own == split])
    description = json.loads(Path("run/run.json").read_text())
    description["config"]["labels"] = None  # as if it had passed over the YAML unasked
    Path("run/run.json").write_text(json.dumps(description))
    status, _, err = cli("--run_dir", "run", "--resume")
    assert status == 2 and "read them otherwise, as: class folders" in err


def test_torchvision_reads_its_own_datasets(cli):
    for split, name in (("train", "trainval"), ("test", "test")):
        rows = [f"Breed_{'abcd'[c]}_{n} {c + 1} 1 1" for c, own, n in ITEMS if own == split]
        write(f"oxford-iiit-pet/annotations/{name}.txt", rows)
    for item in ITEMS:
        save(f"oxford-iiit-pet/images/Breed_{'abcd'[item[0]]}_{item[2]}.jpg", item)
        save(f"flowers-102/jpg/image_{5 * item[0] + item[2] + 1:05}.jpg", item)
    for name, path in (("OxfordIIITPet", "set"), ("pets", "set/oxford-iiit-pet")):
        assert_truth(load(f"torchvision:{name}", path, image_size=4), names=[f"Breed {c}" for c in "ABCD"])
    dualhsic.run(run_dir="run", dataset="torchvision:pets", data_path="set", **FROZEN)
    assert "Breed D" in cli("evaluate", "run")[1]
    assert "cannot read torchvision:DTD" in cli("--dataset", "torchvision:dtd", "--data_path", "set")[2]
    assert "Did you mean" in cli("--dataset", "torchvision:flowers101")[2]


def test_torchvision_downloads_only_what_is_missing(monkeypatch):
    import torchvision

    def download(dataset):
        calls.append(dataset.root)
        for item in ITEMS:
            save(f"../{dataset.root}/dtd/dtd/images/t{item[0]}/{item[2]}.jpg", item)
        for split, numbers in (("train", (0, 1)), ("val", (2,)), ("test", (3, 4))):
            write(
                f"../{dataset.root}/dtd/dtd/labels/{split}1.txt",
                [f"t{c}/{n}.jpg" for c in range(4) for n in numbers],
            )

    calls = []
    Path("set").mkdir()
    monkeypatch.setattr(torchvision.datasets.DTD, "_download", download)
    assert_truth(load("torchvision:DTD", None, image_size=4))
    n_calls = len(calls)
    assert_truth(load("torchvision:DTD", None, image_size=4))
    assert 0 < n_calls == len(calls)


@pytest.mark.parametrize(
    ("name", "splits", "words"),
    [
        ("EuroSAT", "--train_split train --test_split test", "has no split train, only all"),
        ("SUN397", "--test_split test", "has no split test, only all"),
        ("Caltech101", "--train_split train", "has no split train, only all"),
        ("MNIST", "--train_split all", "has no split all, only train and test"),
        ("FGVCAircraft", "--test_split val", "trainval and val have images in common"),
        ("STL10", "--train_split train+unlabeled", "images without a class"),
    ],
)
def test_torchvision_splits_that_would_leak_are_refused(name, splits, words, cli):
    for item in ITEMS:
        save(f"eurosat/2750/c{item[0]}/{item[2]}.jpg", item)
    status, _, err = cli("--dataset", f"torchvision:{name}", "--data_path", "set", *splits.split())
    assert status == 2 and words in err


def test_qmnist_is_downloaded(monkeypatch, cli):
    import torchvision

    def download(dataset):
        raise OSError("the server is down")

    monkeypatch.setattr(torchvision.datasets.QMNIST, "download", download)
    assert "the server is down" in cli("--dataset", "torchvision:QMNIST")[2]


def test_a_failed_read_of_caltech_makes_no_folders(cli):
    Path("a/b/set").mkdir(parents=True)
    status, _, err = cli("--dataset", "torchvision:Caltech101", "--data_path", "a/b/set")
    assert status == 2 and "cannot read torchvision:Caltech101" in err and not list(Path().rglob("caltech*"))


def test_pcam_says_which_library_it_needs(monkeypatch, cli):
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "pip install h5py" in cli("--dataset", "torchvision:PCAM", "--data_path", ".")[2]


def test_the_class_order_of_pycil_and_facil():
    from dualhsic.config.general import Data
    from dualhsic.datasets.utils.tasks import class_order

    assert class_order(100, Data(class_order_seed=1993), 5)[:10] == [68, 56, 78, 8, 23, 84, 90, 65, 74, 76]


@pytest.mark.parametrize("model", ["icarl", "derpp", "xder_rpc"])
def test_the_buffer_can_grow_with_the_classes(model):
    dualhsic.run(run_dir="run", model=model, buffer_per_class=3, savecheck="task", stop_after=3, **QUICK)
    for task in (1, 3):
        buffer = dualhsic.load_model(f"run/task_0{task}.pt").model.buffer
        assert np.bincount(buffer.labels[: len(buffer)]).tolist() == [3] * 2 * task
    with pytest.raises(dualhsic.UserError, match="--buffer_size would be ignored"):
        dualhsic.run(buffer_per_class=3, buffer_size=9)
