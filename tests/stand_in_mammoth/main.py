import argparse
import importlib
import sys

import numpy as np
import torch

sys.path.insert(0, ".")
utils, datasets, models = map(importlib.import_module, ("utils", "datasets", "models"))
IS_OLD = utils.YEAR < 2024


def main():
    parser = argparse.ArgumentParser(allow_abbrev=False)
    if IS_OLD:
        parser.add_argument("--model", choices=models.get_all_models())
    else:
        known = models.get_model_names() if utils.YEAR > 2024 else models.get_all_models()
        choices = [name.replace("_", "-") for name in known]
        parser.add_argument("--model", type=lambda name: name.replace("_", "-"), choices=choices)
    asked_for = parser.parse_known_args()[0].model

    if IS_OLD:
        model_class, parser = (
            models.names[asked_for],
            importlib.import_module(f"models.{asked_for}").get_parser(),
        )
        parser.add_argument("--model")
    else:
        model_class = models.get_model_names()[asked_for]
        if isinstance(model_class, Exception):
            raise model_class
        model_class.get_parser(parser.add_argument_group("model"))
    parser.add_argument("--lr", type=float, default=0.1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--lr_milestones", type=int, nargs="+")
    if utils.YEAR == 2020:
        parser.add_argument("--csv_log", action="store_true")
    if utils.YEAR == 2023:
        parser.add_argument("--nowand", type=int, default=0)
    parser.add_argument("--dataset", default="class-il")
    if not IS_OLD:
        parser.set_defaults(**importlib.import_module("models.utils").load_model_config(asked_for))
    args = parser.parse_args()
    if utils.YEAR == 2024:
        args.model = args.model.replace("-", "_")
    if hasattr(importlib.import_module(f"models.{args.model}"), "Buffer"):
        args.minibatch_size = 6

    torch.manual_seed(args.seed)
    np.random.seed(args.seed)
    dataset = datasets.Dataset(args.dataset)
    importlib.import_module("utils.training").train(
        model_class(datasets.ResNet(), args, dataset.transform), dataset, args
    )


if __name__ == "__main__":
    main()
