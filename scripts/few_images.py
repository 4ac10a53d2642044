"""What --preset pretrained makes of few images: python scripts/few_images.py [CIFAR-100's folder]

Each draw takes other classes of CIFAR-100's training set, writes their images into folders, and runs the
preset's model and ranpac on them. It then predicts later images of those classes, and of others.
"""

import runpy
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

DRAWS, FRESH, OTHERS = 5, 30, 100
SIZES = {"3 of 100, 2 of 5": [100, 100, 100, 5, 5], "5 of 30": [30] * 5, "10 of 30": [30] * 10}


def of_class(images: Any, label: int, rows: slice) -> np.ndarray:
    return images.of_classes(range(label, label + 1)).pixels(rows)


def one_draw(images: Any, sizes: list[int], model: str, seed: int, folder: Path) -> list[float]:
    import dualhsic

    order = np.random.default_rng(seed).permutation(100).tolist()
    classes, unknown = order[: len(sizes)], order[-OTHERS // 2 :]
    for label, size in zip(classes, sizes, strict=True):
        own = folder / "images" / f"class {label}"
        own.mkdir(parents=True)
        for number, pixels in enumerate(of_class(images, label, slice(size))):
            Image.fromarray(pixels).save(own / f"{number}.png")
    settings = {"image_size": 32, "holdout": 0, "n_tasks": 1, "non_verbose": True, "base_path": folder}
    result = dualhsic.run(preset="pretrained", model=model, data_path=folder / "images", **settings)
    trained = dualhsic.load_model(result["config"]["run_dir"])
    fresh = np.concatenate([of_class(images, label, slice(100, 100 + FRESH)) for label in classes])
    others = np.concatenate([of_class(images, label, slice(2)) for label in unknown])
    names, confidence = zip(*trained.predict(fresh), strict=True)
    is_right = np.array(names) == np.repeat([f"class {label}" for label in classes], FRESH)
    is_small = np.repeat(sizes, FRESH) == sizes[-1]
    known, foreign = (
        [name == "unknown" for name, _ in trained.predict(x, unknown=True)] for x in (fresh, others)
    )
    return [
        100 * np.mean(own)
        for own in (is_right, is_right[is_small], confidence, np.logical_not(known), foreign)
    ]


def main() -> None:
    runpy.run_path(str(Path(__file__).parents[1] / "main.py"))["load_package"]()
    from dualhsic.training.building.resolve import resolve
    from dualhsic.training.start import load_tasks

    data_path = sys.argv[1] if sys.argv[1:] else None
    images = load_tasks(resolve({"dataset": "seq-cifar100", "data_path": data_path})).train
    print("classes and images, model, accuracy, on the smallest, confidence, known kept, others rejected")
    for name, sizes in SIZES.items():
        for model in ("refit", "ranpac"):
            draws = []
            for seed in range(DRAWS):
                with tempfile.TemporaryDirectory() as folder:
                    draws.append(one_draw(images, sizes, model, seed, Path(folder)))
            print(
                name, model, *np.mean(draws, 0).round(1), "| lowest:", *np.min(draws, 0).round(1), flush=True
            )


if __name__ == "__main__":
    main()
