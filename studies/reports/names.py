"""The names that a paper gives to a report's methods and problems."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from ...config.setting import BUDGET, PROBLEM
from .groups import Group, Section, describe

_PUBLISHED_NAMES = {
    **{
        name: name.upper().replace("_", "-")
        for name in ("sgd", "er", "er_ace", "der", "ocm", "star", "bfp", "ema", "kd")
    },
    "joint": "Joint",
    "derpp": "DER++",
    "xder": "X-DER",
    "xder_rpc": "X-DER-RPC",
    "icarl": "iCaRL",
    "clser": "CLS-ER",
    "gdumb": "GDumb",
    "bic": "BiC",
    "lwf": "LwF",
    "agem": "A-GEM",
    "ranpac": "RanPAC",
    "simplecil": "SimpleCIL",
    "frozen_lda": "Frozen LDA",
    "refit": "Refit",
    "no_replay": "No replay",
    "dualhsic": "DualHSIC",
    "temporal_hsic": "Temporal HSIC",
    "lider": "LiDER",
    "oewc": "oEWC",
    "olap": "oLAP",
    "ssgd": "sSGD",
    "seq-cifar10": "CIFAR-10",
    "seq-cifar100": "CIFAR-100",
    "seq-miniimagenet": "miniImageNet",
    "seq-tinyimg": "Tiny ImageNet",
    "seq-mnist": "Split MNIST",
    "perm-mnist": "Permuted MNIST",
    "rot-mnist": "Rotated MNIST",
    "seq-digits": "Digits",
    "seq-folder": "Own images",
}


def method_name(group: Group) -> str:
    titles = {**_PUBLISHED_NAMES, **group.declared("titles")}
    name = " + ".join(titles.get(part, part) for part in (group.method.base, *group.method.addons))
    return f"{name} ({group.variant})" if group.variant else name


def usual_budget(section: Section) -> dict[str, str]:
    """Where rows differ in a setting of their budget: the value that most have, which they need not name."""
    counts = Counter(
        (name, value)
        for group in section.groups
        for name, value in group.distinction.items()
        if group.shapes(name) == BUDGET
    )
    return {name: value for (name, value), count in counts.items() if 2 * count > len(section.groups)}


def row_names(section: Section) -> dict[Group, str]:
    """Each method with the settings that set it apart. What `tune` chose for it has a table of its own."""
    usual, models = usual_budget(section), defaultdict(set)
    for group in section.groups:
        models[method_name(group)].add(group.model)

    def name_of(group: Group, hidden: frozenset[str]) -> str:
        own = {
            name: value
            for name, value in group.distinction.items()
            if usual.get(name) != value and (name not in hidden or group.shapes(name) == BUDGET)
        }
        if len(models[method_name(group)]) > 1:
            own["model"] = group.model
        return ", ".join([method_name(group), *describe(own)])

    short = {group: name_of(group, group.searched) for group in section.groups}
    counts = Counter((name, group.buffer_size) for group, name in short.items())
    return {
        group: name if counts[name, group.buffer_size] == 1 else name_of(group, frozenset())
        for group, name in short.items()
    }


def headings(sections: Sequence[Section]) -> list[str]:
    """The dataset, how its problem departs from the usual one, and what else keeps its sections apart."""
    siblings = defaultdict(list)
    for section in sections:
        siblings[section.dataset].append(section)
    found = []
    for section in sections:
        named = {
            name: value
            for name, value in section.shared.items()
            if section.groups[0].shapes(name) == PROBLEM
            or any(other.shared.get(name) != value for other in siblings[section.dataset])
        }
        parts = [_PUBLISHED_NAMES.get(section.dataset, section.dataset), *describe(named)]
        if section.is_jpeg_copy:
            parts.append("JPEG-compressed")
        if section.initial_weights:
            parts.append("pre-trained")
        if section.data == "Mammoth":
            parts.append("in Mammoth")
        found.append(", ".join(parts))
    # What is left to differ are the images or the initial weights.
    return [
        heading if found.count(heading) == 1 else f"{heading} (set {found[: n + 1].count(heading)})"
        for n, heading in enumerate(found)
    ]
