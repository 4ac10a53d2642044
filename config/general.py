"""The settings of every run, of the replay buffer, and of the bundled backbones."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..utils.errors import UserError
from .layers import FLAG
from .pending import PendingConfig
from .presets import PRESETS
from .setting import BUDGET, PROBLEM, Settings, setting

_FINE_TUNING_RATES = {"lr": 1e-3, "backbone_lr": 3e-5}
"""The default rates are for training from scratch, and destroy a library's pretrained features."""
_CALIBRATION_PERCENT = 15.0
_of_problem = partial(setting, shapes=PROBLEM)
_of_budget = partial(setting, shapes=BUDGET)
_incidental = partial(setting, shapes_result=False)


@dataclass(frozen=True)
class Experiment(Settings):
    TITLE = "experiment"
    model: str = setting("derpp_dualhsic", "the method")
    dataset: str = _of_problem("seq-digits", "the benchmark, or seq-folder")
    backbone: str = _of_budget("resnet18", "the network")
    preset: str | None = _incidental(
        None,
        "best: our own recipe, method included; fast: a small network, trained well in little time;"
        " cpu: the paper's protocol, cut to minutes;"
        " online: one pass over the data; pretrained: a frozen DINOv2, for few images",
        choices=tuple(PRESETS),
    )
    model_config: str = _incidental(
        "default",
        "best: the values of Mammoth's --model_config best, where it has any",
        choices=("default", "base", "best"),
    )
    load_best_args: bool = _incidental(False, "the values of Mammoth's --load_best_args, epochs included")
    tuned_trials: int = _incidental(
        0,
        "trials of the search that chose these settings; a report pairs such runs with each other",
        minimum=0,
    )
    tuned_settings: tuple[str, ...] = _incidental(
        (), "the settings that this search chose; none: those that declare a range", takes_names=True
    )
    seed: int = setting(0, "seed of every random choice", minimum=0, below=2**32)
    plugin: tuple[str, ...] = _incidental(
        (), "Python files that register your own methods, datasets and other parts"
    )
    addons: tuple[str, ...] = setting((), "add-ons to stack on the method, as lider,oewc", takes_names=True)


@dataclass(frozen=True)
class Data(Settings):
    TITLE = "data"
    data_path: str | None = _incidental(
        None, "the dataset's folder or archive; without it, look in --base_path, then download"
    )
    n_tasks: int | None = _of_problem(
        None, "number of tasks; none: up to five, of two classes or more", minimum=1
    )
    task_sizes: tuple[int, ...] = _of_problem((), "the classes in each task, as 50,10,10", minimum=1)
    image_size: int = _of_problem(32, "side of the square images, in pixels", minimum=4, maximum=4096)
    train_per_class: int | None = _of_problem(None, "train on at most this many images a class", minimum=1)
    validation: float = _of_problem(
        0.0, "evaluate on this percentage of each training class, not on the test set", minimum=0, below=100
    )
    holdout: float = _of_problem(
        20.0, "where the data has no test split, test on this percentage of each class", minimum=0, below=100
    )
    calibration: float = setting(
        0.0,
        "keep this percentage of the training images, 500 at most, to fit the probabilities to",
        minimum=0,
        below=100,
    )
    permute_classes: bool = _of_problem(False, "shuffle the class order, by seed")
    custom_class_order: tuple[int, ...] = _of_problem((), "all labels, in the order to learn them", minimum=0)
    class_order_seed: int | None = _of_problem(
        None, "order the classes as PyCIL and FACIL do from this seed; theirs is 1993", minimum=0, below=2**32
    )
    blur: float = _of_problem(
        0.0, "this percentage of each task's training images comes in the other tasks", minimum=0, below=100
    )
    stop_after: int | None = _of_problem(None, "stop after this many tasks", minimum=1)
    augmentation: str = setting(
        "standard",
        "standard: the dataset's crop and flip; strong: also resized crops, colour changes and greyscale",
        choices=("none", "standard", "strong"),
    )
    noise_rate: float = _of_problem(
        0.0, "share of each class's training images that get another class's label", minimum=0, below=1
    )

    @classmethod
    def apply_rules(cls, pending: PendingConfig) -> None:
        if pending["noise_rate"] and not pending["holdout"] and pending.origins["holdout"] != FLAG:
            pending.derive("holdout", cls.holdout, "for true labels to test on, under --noise_rate")
        pending.exclude("permute_classes", "custom_class_order")
        is_ordered = pending["permute_classes"] or pending["custom_class_order"]
        pending.need("no other flag for the classes' order", not is_ordered, "class_order_seed")
        count = len(pending["task_sizes"])
        if count:
            if pending.origins["n_tasks"] == FLAG and pending["n_tasks"] not in (None, count):
                raise UserError(f"--task_sizes gives {count} tasks, but --n_tasks differs. Drop one.")
            pending.derive("n_tasks", count, "as --task_sizes")


@dataclass(frozen=True)
class Optimisation(Settings):
    TITLE = "optimisation"
    lr: float = setting(0.03, "learning rate", above=0, search=(0.003, 0.3))
    n_epochs: int = _of_budget(50, "epochs a task", minimum=1)
    first_task_factor: int = _of_budget(1, "the first task gets this many times the epochs", minimum=1)
    batch_size: int = _of_budget(32, "stream images a step", minimum=1)
    drop_last: bool = setting(True, "drop an epoch's last partial batch, unless it is the only one")
    optimizer: str = setting(
        "sgd",
        "restarts with each task; muon: orthogonalised steps in the hidden layers, and SGD elsewhere",
        choices=("sgd", "adam", "adamw", "muon"),
    )
    muon_lr: float = setting(
        0.06, "length of Muon's step at the full --lr, as a share of the weight's norm", above=0
    )
    muon_later_factor: float = setting(0.5, "factor on --muon_lr after the first task", above=0)
    optim_wd: float = setting(0.0, "weight decay", minimum=0)
    optim_mom: float = setting(0.0, "momentum of SGD", minimum=0, below=1)
    optim_nesterov: bool = setting(False, "Nesterov momentum")
    lr_scheduler: str | None = setting(
        None,
        "restarts with each task; triangle rises for a tenth of the steps, then falls to 0;"
        " restarts: cosines of 1, 2, 4, ... epochs",
        choices=("multisteplr", "cosine", "triangle", "restarts"),
    )
    lr_milestones: tuple[int, ...] = setting((), "epochs after which multisteplr decays", minimum=1)
    sched_multistep_lr_gamma: float = setting(0.1, "decay factor of multisteplr", above=0)
    cosine_classifier: bool = setting(False, "the last layer gives ten times a cosine, and has no bias")
    rotations: bool = setting(
        False, "turn half of each batch, and learn each turn of a class as a class of its own"
    )
    freeze: str = _of_budget(
        "none",
        "the tasks in which only the network's last layer learns",
        choices=("none", "all", "after_first_task"),
    )
    backbone_lr: float | None = setting(None, "learning rate below the last layer; none: --lr", above=0)
    debug_mode: bool = _of_budget(False, "take only five steps an epoch, and do not log to W&B")
    pretrained: str | None = _incidental(
        None, "start from these weights, with a fresh classifier: a run folder, a state dict, or hub"
    )
    loadcheck: str | None = _incidental(
        None, "continue this checkpoint in a new run folder, or start from this state dict"
    )

    def is_frozen_in(self, task: int) -> bool:
        return self.freeze == "all" or (self.freeze == "after_first_task" and task > 0)

    @classmethod
    def apply_rules(cls, pending: PendingConfig) -> None:
        has_steps, is_sgd = pending["lr_scheduler"] == "multisteplr", pending["optimizer"] in ("sgd", "muon")
        pending.need("--lr_scheduler multisteplr", has_steps, "lr_milestones", "sched_multistep_lr_gamma")
        pending.need("--optimizer sgd or muon", is_sgd, "optim_mom")
        pending.need("--optimizer muon", pending["optimizer"] == "muon", "muon_lr", "muon_later_factor")
        pending.need("SGD with --optim_mom", pending["optim_mom"], "optim_nesterov")
        pending.need("a network that is not frozen", pending["freeze"] != "all", "backbone_lr", "rotations")
        if pending["loadcheck"] and pending.origins["pretrained"] != FLAG:
            pending.derive("pretrained", None, "replaced by --loadcheck")
        pending.exclude("pretrained", "loadcheck")
        is_fine_tuned = pending["pretrained"] and ":" in pending["backbone"] and pending["freeze"] != "all"
        if is_fine_tuned and pending.origins["lr"] != FLAG and pending.origins["backbone_lr"] == "default":
            for name, rate in _FINE_TUNING_RATES.items():
                pending.derive(name, rate, "for fine-tuning pretrained weights")
        if has_steps and not pending["lr_milestones"]:
            raise UserError("--lr_scheduler multisteplr needs --lr_milestones.")
        if has_steps and min(pending["lr_milestones"]) >= pending["n_epochs"]:
            pending.note_idle(f"a task ends after {pending['n_epochs']} epochs", "lr_milestones")


@dataclass(frozen=True)
class Evaluation(Settings):
    TITLE = "evaluation"
    classifier: str = setting(
        "linear",
        "linear: the last layer; ncm: the nearest mean of the buffer; lda: class means and one covariance;"
        " growing: lda over a copy of each task's network; simplecil, ranpac, kernel_ridge: the frozen"
        " models' own",
    )
    all_classifiers: bool = setting(False, "also record every classifier that fits, except growing")
    lda_layers: tuple[int, ...] = setting(
        (-1,), "layers that lda reads, from 0; a map is averaged in four horizontal bands"
    )
    lda_shrinkage: float | None = setting(
        0.15, "how far lda evens out its covariance; none: estimated", minimum=0, maximum=1
    )
    test_flip: bool = setting(False, "average each prediction over the image and its mirror image")
    eval_classes: str = _of_problem(
        "all", "Class-IL picks among all logits, as the paper does, or the seen ones", choices=("all", "seen")
    )
    eval_every: int | None = _of_problem(
        None, "also measure the accuracy after every so many steps", minimum=1
    )
    bn_reestimate: int = setting(
        0, "after each task, re-estimate BatchNorm's statistics over this many steps' batches", minimum=0
    )

    @classmethod
    def apply_rules(cls, pending: PendingConfig) -> None:
        # These are far too sure of themselves unless their probabilities are fitted to images not learnt.
        if pending["classifier"] in ("lda", "growing") and pending.origins["calibration"] == "default":
            pending.derive("calibration", _CALIBRATION_PERCENT, f"for --classifier {pending['classifier']}")
        has_lda = pending["classifier"] not in ("linear", "ncm") or pending["all_classifiers"]
        pending.need("--classifier lda or --all_classifiers", has_lda, "lda_layers", "lda_shrinkage")


@dataclass(frozen=True)
class Hardware(Settings):
    TITLE = "hardware"
    device: str = _incidental("auto", "auto, cpu, mps, cuda, cuda:N or N")
    threads: int | None = _incidental(None, "CPU threads; none: torch's choice", minimum=1, maximum=1024)
    deterministic: bool = _incidental(False, "use deterministic GPU kernels only")
    amp: str = setting(
        "off",
        "mixed precision of the network; auto: bf16 where the hardware has it, else fp16 on a GPU,"
        " or int8 for a frozen model",
        choices=("off", "fp16", "bf16", "int8", "auto"),
    )
    tf32: bool = setting(False, "allow TF32 convolutions on GPUs that have them")
    channels_last: bool | None = setting(None, "NHWC memory layout; none: on a CPU and with --amp")
    compile: bool = setting(False, "compile the loss, or else the network, with torch.compile")
    cuda_graphs: bool = _incidental(False, "replay each step's passes as one CUDA graph; untried")
    code_optimization: int = _incidental(
        0, "also -O. 1: --tf32; 2: and --amp auto; 3: and --compile", choices=(0, 1, 2, 3)
    )

    @classmethod
    def apply_rules(cls, pending: PendingConfig) -> None:
        for level, (name, value) in enumerate({"tf32": True, "amp": "auto", "compile": True}.items(), 1):
            if level <= pending["code_optimization"] and pending.origins[name] != FLAG:
                pending.derive(name, value, f"{FLAG} -O {pending['code_optimization']}")


@dataclass(frozen=True)
class Output(Settings):
    TITLE = "output"
    base_path: str = _incidental("data", "folder for downloads, caches and results")
    run_dir: str | None = _incidental(
        None, "where this run writes; none: a new folder in <base_path>/results"
    )
    resume: bool = _incidental(False, "continue the run in --run_dir, or start it")
    accept_code_changes: bool = _incidental(
        False, "declare that your edits since a stored run change no result; reports record it"
    )
    savecheck: str = _incidental(
        "last",
        "last: keep the newest checkpoint; task: also one for each task; never: none",
        choices=("last", "task", "never"),
    )
    checkpoint_minutes: float = _incidental(
        5.0, "within a task, save at the first epoch end after this long", minimum=0
    )
    log_every: int = _incidental(50, "steps between reads of the loss from a GPU", minimum=1)
    non_verbose: bool = _incidental(False, "show no progress")
    notes: str | None = _incidental(None, "free text to keep with the run")
    wandb_project: str | None = _incidental(None, "log to this Weights & Biases project")
    wandb_entity: str | None = _incidental(None, "the W&B user or team")
    wandb_name: str | None = _incidental(None, "the run's name in W&B")

    @classmethod
    def apply_rules(cls, pending: PendingConfig) -> None:
        pending.need("--wandb_project", pending["wandb_project"], "wandb_entity", "wandb_name")
        pending.need("--run_dir, the folder of the run to continue", pending["run_dir"], "resume")


@dataclass(frozen=True)
class Rehearsal(Settings):
    TITLE = "rehearsal"
    buffer_size: int = _of_budget(500, "images in the replay buffer", minimum=1)
    buffer_per_class: int | None = _of_budget(
        None, "in place of --buffer_size, this many images of each class learnt so far", minimum=1
    )
    minibatch_size: int | None = setting(None, "replay images a batch; none: --batch_size", minimum=1)
    buffer_policy: str = setting(
        "reservoir",
        "reservoir samples the stream; balanced and herding give the classes equal shares at each task's end",
    )

    @classmethod
    def apply_rules(cls, pending: PendingConfig) -> None:
        if pending["buffer_per_class"]:
            pending.need("no --buffer_per_class", False, "buffer_size")
            if pending["buffer_policy"] == "reservoir":
                if pending.origins["buffer_policy"] == FLAG:
                    raise UserError("--buffer_per_class needs --buffer_policy herding or balanced.")
                pending.derive("buffer_policy", "herding", "as --buffer_per_class")
        if pending["minibatch_size"] is None:
            pending.derive("minibatch_size", pending["batch_size"], "as --batch_size")


@dataclass(frozen=True)
class Width(Settings):
    TITLE = "backbone"
    width: int = _of_budget(64, "channels of the first layer", minimum=1, maximum=1024)


GENERAL: tuple[type[Settings], ...] = (Experiment, Data, Optimisation, Evaluation, Hardware, Output)


def without_locations(config: Mapping[str, Any]) -> dict[str, Any]:
    """A saved configuration without the paths and accounts of the machine that it ran on."""
    paths = ("data_path", "base_path", "run_dir", "pretrained", "loadcheck", "extend", "labels", "plugin")
    kept = {name: value for name, value in config.items() if name not in (*paths, "wandb_entity")}
    library, _, source = config["backbone"].partition(":")
    if library == "hf" and not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?(@.+)?", source):  # no name on the hub
        kept["backbone"] = f"hf:{Path(source).name}"
    return kept
