"""Each figure in the docs, in its own row or sentence, computed from results/ without our report code."""

import csv
import functools
import json
import re
from collections import defaultdict
from statistics import fmean, median, stdev

import pytest
from scipy import stats

from helpers import ROOT

FIGURE = r"\d+\.\d\d ± \d+\.\d\d|[+-]\d+\.\d\d(?!\d)"
CONTROL = {"model": "derpp_dualhsic", "lambda_x": 0}
TWIN = {"model": "derpp_dualhsic", "lambda_x": 0.001}
ER_TWIN = {"model": "er_dualhsic", "placebo": None}


@functools.cache
def results(study):
    return [json.loads(path.read_text()) for path in (ROOT / "results" / study).glob("*/result.json")]


def runs(study, **config):
    found = [r for r in results(study) if all(r["config"].get(k) == v for k, v in config.items())]
    by_seed = {r["config"]["seed"]: r for r in found}
    assert found and len(by_seed) == len(found), config
    return by_seed


def value(run, classifier=None, kind="class_il", figure="accuracy"):
    figures = run["classifiers"][classifier] if classifier else run
    return figures.get(kind, figures.get("domain_il"))[figure]


def mean(group, *which):
    values = [value(run, *which) for run in group.values()]
    return f"{fmean(values):.2f}" + (f" ± {stdev(values):.2f}" if len(values) > 1 else "")


def gain(group, other, *which):
    seeds = group.keys() & other.keys()
    ours, theirs = ([value(g[seed], *which) for seed in seeds] for g in (group, other))
    point = f"{fmean(ours) - fmean(theirs):+.2f}"
    if len(seeds) == 1:
        return point
    return point + " [{:+.2f}, {:+.2f}]".format(*stats.ttest_rel(ours, theirs).confidence_interval())


def kept_mb(cost):
    return f"{(sum(cost['kept_bytes'].values()) - cost['kept_bytes']['network']) / 1e6:.1f}"


def published(model, dataset="seq-cifar100", size=500, error=False, preset=""):
    files = (ROOT / "studies/reports" / f"{name}_results.csv" for name in ("paper", "baseline"))
    (row,) = (
        row
        for file in files
        for row in csv.DictReader(file.read_text().splitlines())
        if (row["model"], row["dataset"], row["buffer_size"]) == (model, dataset, str(size or ""))
        and (row.get("pretraining", ""), row.get("preset", "")) == ("", preset)
    )
    return row["accuracy"] + f" ± {row['accuracy_error']}" * error


def row(*cells):
    return "| " + " | ".join(cells) + " |"


def protocol_comparisons():
    """Each comparison under the paper's protocol, with the paper's gain where it has one."""
    er, derpp = (runs("paper_protocol", model=model) for model in ("er", "derpp"))
    er_twin, twin, control = (runs("paper_protocol", **config) for config in (ER_TWIN, TWIN, CONTROL))
    for name, group, other, base in (
        ("`er_dualhsic` over `er`", er_twin, er, "er"),
        ("`derpp_dualhsic` over `derpp`", twin, derpp, "derpp"),
        ("of which the authors' other changes", control, derpp, None),
        ("of which the HSIC terms", twin, control, None),
    ):
        assert group.keys() == other.keys() == {0, 1, 2}, name
        for seed in group:
            assert group[seed]["device"]["generation"] == other[seed]["device"]["generation"], (name, seed)
        theirs = f"{float(published(f'{base}_dualhsic')) - float(published(base)):+.2f}" if base else ""
        yield name, group, other, theirs


def placebo_runs():
    """The placebo, and `er` and `er_dualhsic` at its seeds."""
    placebo = runs("paper_protocol", placebo=True)
    others = runs("paper_protocol", model="er"), runs("paper_protocol", **ER_TWIN)
    for other in others:
        assert all(other[seed]["device"] == run["device"] for seed, run in placebo.items())
    return placebo, *({seed: other[seed] for seed in placebo} for other in others)


def placebo_table():
    placebo, er, er_twin = placebo_runs()
    yield row("`er`", mean(er, "linear"), "", mean(er, "lda"), "")
    for name, group in (("`er_dualhsic`", er_twin), ("`er_dualhsic --placebo`", placebo)):
        linear, lda = ((mean(group, which), gain(group, er, which)) for which in ("linear", "lda"))
        yield row(name, *linear, *lda)


def readme():
    placebo, er, _ = placebo_runs()
    yield row("its placebo over `er`, at one seed", gain(placebo, er, "linear"), gain(placebo, er, "lda"), "")
    name, group, other, theirs = next(iter(protocol_comparisons()))
    yield row(name, gain(group, other, "linear"), gain(group, other, "lda"), theirs)


def headline():
    def cells(group):
        spent = group[1]["cost"]
        figures = mean(group), mean(group, None, "task_il"), mean(group, None, "class_il", "forgetting")
        seeds = ", ".join(map(str, sorted(group)))
        return seeds, *figures, f"{spent['training_flop'] / 1e15:.2f}", kept_mb(spent)

    best, single = runs("headline", model="no_replay"), runs("headline", model="er")
    prediction = best[1]["cost"]["prediction_flop"] / 1e9
    yield row("the best recipe", *cells(best), f"{prediction:.2f}")
    # The single network's results lack this count, but the recipe runs one such network for each task.
    for setting in ("backbone", "width", "feature_width", "image_size", "test_flip"):
        assert single[1]["config"][setting] == best[1]["config"][setting]
    yield row("the best single network", *cells(single), f"{prediction / best[1]['config']['n_tasks']:.2f}")
    for name, model in (("DER++", "derpp"), ("X-DER-RPC", "xder_rpc")):
        yield row(f"the paper's figure for {name} with DualHSIC", "", published(f"{model}_dualhsic"))
    minutes = [run["seconds"] / 60 for run in best.values()]
    yield f"took {min(minutes):.0f} to {max(minutes):.0f} minutes"
    yield f"takes about {min(run['seconds'] for run in single.values()) / 60:.0f} minutes"
    kept = best[1]["cost"]["kept_bytes"]
    image_bytes = kept["images"] / best[1]["config"]["buffer_size"]
    yield f"about {round((kept['old_networks'] + kept['statistics']) / image_bytes, -2):,.0f} more images"
    yield f"give {mean(single, 'ncm')} under `ncm` and {mean(single, 'linear')} under `linear`"


def parts():
    whole = {"model": "no_replay", "optimizer": "muon", "rotations": True, "buffer_policy": "herding"}
    whole |= {"first_task_factor": 2, "test_flip": True}
    full = runs("recipe_parts", **whole)

    def cells(group, classifier="growing"):
        change = value(group[0], classifier) - value(full[0])
        return mean(group, classifier), f"{change:+.2f}", mean(group, classifier, "task_il")

    yield row("nothing", "", mean(full), "", mean(full, None, "task_il"))
    yield row("`--classifier lda`", *cells(full, "lda"))
    yield row("`--model sgd --use_cl_mask`", *cells(runs("recipe_parts", model="sgd")))
    off = {
        "optimizer": "sgd",
        "test_flip": 0,
        "first_task_factor": 1,
        "buffer_policy": "reservoir",
        "rotations": 0,
    }
    for name, setting in off.items():
        yield row(f"`--{name} {setting}`", *cells(runs("recipe_parts", **whole | {name: setting}), None))


def paper_protocol():
    kinds = (), ("task_il",), ("class_il", "forgetting")
    for name, group, other, theirs in protocol_comparisons():
        for classifier, paper in (("linear", theirs), ("lda", "")):
            means = mean(other, classifier), mean(group, classifier)
            changes = (gain(group, other, classifier, *kind) for kind in kinds)
            yield row(name, f"`{classifier}`", *means, *changes, paper)
    for model in ("er", "derpp"):
        yield f"from {published(model)} to {published(f'{model}_dualhsic')}"


def newest_task():
    models = {"`er`": {"model": "er"}, "`er_dualhsic`": ER_TWIN, "`derpp`": {"model": "derpp"}}
    for name, config in (models | {"the control": CONTROL, "`derpp_dualhsic`": TWIN}).items():
        group, cells = runs("paper_protocol", **config).values(), []
        for classifier in ("linear", "lda"):
            final = [value(run, classifier, "class_il", "matrix")[-1] for run in group]
            cells += fmean(fmean(tasks[:-1]) for tasks in final), fmean(tasks[-1] for tasks in final)
        yield row(name, *(f"{cell:.1f}" for cell in cells))


def gradient_shares():
    shares = defaultdict(list)
    lines = (ROOT / "results" / "paper_protocol" / "gradient_shares.csv").read_text().splitlines()
    for line in csv.DictReader(lines):
        shares[line["model"], line["task"], line["term"]].append(100 * float(line["share"]))
    terms = "ce", "replay_ce", "replay_mse", "hbr_x", "hbr_y", "ha", "hsic"
    for model, task in {key[:2] for key in shares}:
        found = (shares.get((model, task, term)) for term in terms)
        yield row(f"`{model}`", task, *(f"{median(values):.1f}" if values else "" for values in found))


def old_network():
    def term(*addons, width=32):
        return runs("old_network_terms", addons=list(addons), width=width)

    def cost(group):
        spent = next(iter(group.values()))["cost"]
        return f"{spent['training_flop'] / 1e12:.1f}", kept_mb(spent)

    yield row("no add-on", mean(term()), "", "", "", *cost(term()))
    for name, weight in (("temporal_hsic", 2), ("kd", 10), ("bfp", 3)):
        gains = (gain(term(name), term(), classifier) for classifier in ("lda", "ncm", "linear"))
        yield row(f"`{name}`, weight {weight}", mean(term(name)), *gains, *cost(term(name)))
    temporal = term("temporal_hsic")
    yield f"`kd` gains {gain(term('kd'), temporal)} and `bfp` {gain(term('bfp'), temporal)}"
    yield f"gave `temporal_hsic` {gain(term('temporal_hsic', width=48), term(width=48))} under"


def term_weights():
    best = []
    for name, setting in (("temporal_hsic", "temporal_weight"), ("kd", "kd_weight"), ("bfp", "bfp_weight")):
        tried = [r for r in results("term_weights") if r["config"]["addons"] == [name]]
        assert len(tried) == 4 and all(r["data"]["evaluated_on"] == "validation" for r in tried)
        best.append(max(tried, key=value)["config"][setting])
    yield "The best were {:g}, {:g} and {:g}.".format(*best)


def temporal_protocols():
    for base, config, trainings in (
        ("masked ER", {"replay_ce_weight": 0.1}, 2),
        ("with replay at weight 1", {"replay_ce_weight": 1, "buffer_policy": "herding"}, 1),
        ("and a reservoir", {"replay_ce_weight": 1, "buffer_policy": "reservoir"}, 1),
        ("`er_ace`", {"model": "er_ace"}, 2),
    ):
        for training, lr in (("preset", 0.07), ("plain SGD", 0.1))[:trainings]:
            pair = [runs("temporal_protocols", addons=a, lr=lr, **config) for a in (["temporal_hsic"], [])]
            lost = [fmean(value(r, "linear", "task_il", "forgetting") for r in g.values()) for g in pair]
            yield row(base, training, gain(*pair, "linear"), gain(*pair), "{1:.1f}, {0:.1f}".format(*lost))


def four_bases():
    for name in ("er", "er_ace", "derpp", "xder_rpc"):
        base = runs("fast_bases", model=name)
        twin, over_control = runs("fast_bases", model=f"{name}_dualhsic", lambda_x=0.001), "as over base"
        yield row(f"`{name}`", mean(base), "", "", mean(base, "lda"), published(name))
        if name == "derpp":
            control = runs("fast_bases", **CONTROL)
            over_control = gain(twin, control)
            yield row(
                "control of `derpp_dualhsic`", mean(control), gain(control, base), "", mean(control, "lda")
            )
            yield f"is then {gain(control, base, 'lda')}"
        cells = mean(twin), gain(twin, base), over_control, mean(twin, "lda"), published(f"{name}_dualhsic")
        yield row(f"`{name}_dualhsic`", *cells)


def reproduction():
    configs = (r["config"] for r in results("reproduce") if "dualhsic" not in r["config"]["model"])
    for dataset, model, size in {(c["dataset"], c["model"], c.get("buffer_size")) for c in configs}:
        ours = mean(runs("reproduce", dataset=dataset, model=model, buffer_size=size))
        if "mnist" in dataset:
            yield row(
                f"`{dataset}`", f"`{model}`", str(size or ""), ours, published(model, dataset, size, True)
            )
        elif dataset == "seq-cifar100":
            yield f"| {ours} | {published(model, dataset, size, True, 'online')} |"
        else:
            yield f"`{model}` reaches {ours}"
    er, er_twin, derpp, control, twin = (
        runs("reproduce", dataset="seq-mnist", buffer_size=500, **config)
        for config in ({"model": "er"}, {"model": "er_dualhsic"}, {"model": "derpp"}, CONTROL, TWIN)
    )
    yield row("`er_dualhsic`", mean(er_twin), gain(er_twin, er))
    yield row("control of `derpp_dualhsic`", mean(control), gain(control, derpp))
    yield row("`derpp_dualhsic`", mean(twin), gain(twin, derpp), gain(twin, control))


def beside_mammoth():
    lines = list(csv.DictReader((ROOT / "results/beside_mammoth/mammoth.csv").read_text().splitlines()))

    def theirs(name, kind="class_il"):
        values = [float(line[kind]) for line in lines if line["model"] == name]
        return f"{fmean(values):.2f} ± {stdev(values):.2f}" if values else ""

    for model, *addons in {(r["config"]["model"], *r["config"]["addons"]) for r in results("beside_mammoth")}:
        name = "_".join([model, *addons])
        # The runs in Mammoth's form were stored before these settings existed.
        flag, setting, default = {
            "bic": (" --bic_weights mammoth", "bic_weights", "paper"),
            "xder": (" --past_constraint 0", "past_constraint", True),
        }.get(name, ("", "no such setting", None))
        ours = runs("beside_mammoth", model=model, addons=addons, **{setting: None})
        cells = mean(ours), theirs(name), mean(ours, None, "task_il"), theirs(name, "task_il")
        yield row(f"`{name}{flag}`", *cells)
        if flag:
            ours = runs("beside_mammoth", model=model, **{setting: default})
            yield row(f"`{name}`", mean(ours), "", mean(ours, None, "task_il"), "")
    yield f"Mammoth reaches {theirs('icarl without mirror images')}"


def mnist_study():
    def of(search, name):
        is_control = name == "control"
        found = [
            r for r in results(f"mnist_study/{search}") if (r["config"].get("lambda_x") == 0) == is_control
        ]
        model = "derpp_dualhsic" if is_control else name
        group = {r["config"]["seed"]: r for r in found if r["config"]["model"] == model}
        assert group.keys() == {1, 2, 3, 4, 5} and group[1]["config"]["tuned_trials"] == 20
        return group

    for name in "er er_dualhsic er_ace er_ace_dualhsic derpp control derpp_dualhsic derpp_shrink".split():  # noqa: SIM905
        base = "derpp" if name == "control" else name.removesuffix("_dualhsic").removesuffix("_shrink")
        group = of("all_tasks", name)
        over_base = gain(group, of("all_tasks", base)) if base != name else ""
        title = "the control of `derpp_dualhsic`" if name == "control" else f"`{name}`"
        yield row(title, str(group[1]["config"]["lr"]), mean(group), over_base, mean(of("two_tasks", name)))
    yield f"gains {gain(of('all_tasks', 'derpp_dualhsic'), of('all_tasks', 'control'))} over its control"


def frozen_dinov2():
    few, whole = (runs("pretrained", model="frozen_lda", validation=share) for share in (4, 0))
    for model, name in (("ranpac", "ranpac"), ("frozen_lda", "lda"), ("simplecil", "simplecil")):
        yield row(f"`{model}`", mean(few, name), mean(whole, name))
    yield row("`refit`", *(mean(runs("pretrained", model="refit", validation=share)) for share in (4, 0)))


def tuning():
    frozen = runs("tuning", model="frozen_lda", input_size=128)
    yield row("frozen (`frozen_lda`)", mean(frozen), "")
    plain = runs("tuning", model="er_ace", addons=[], validation=0)
    yield row("`er_ace`", mean(plain), gain(plain, frozen))
    for name, config in (
        ("dualhsic", {"model": "er_ace_dualhsic"}),
        ("temporal_hsic", {"addons": ["temporal_hsic"]}),
    ):
        yield row(f"with `{name}`", mean(runs("tuning", **config)), gain(runs("tuning", **config), plain))


def labels():
    for run in json.loads((ROOT / "results/labels/analysis.json").read_text())["runs"]:
        maps = run["layers"][:-1]
        excess = [100 * (own["hsic_labels"] / own["hsic_shuffled_labels"] - 1) for own in maps]
        cosines, ckas = ([own[key] for own in maps] for key in ("gradient_cosine", "cka_labels"))
        yield row(
            str(run["checkpoints"][-1]),
            f"{min(excess):.1f}% to {max(excess):.1f}%",
            *(f"{min(values):.2f} to {max(values):.2f}" for values in (cosines, ckas)),
            f"{run['gradients_by_task'][-1]['shares']['the HSIC terms together']:.0%}",
        )


STUDIES = {
    "labels": [labels],
    "paper_protocol": [paper_protocol, newest_task, gradient_shares, placebo_table],
    "headline": [headline],
    "recipe_parts": [parts],
    "fast_bases": [four_bases],
    "old_network_terms": [old_network],
    "term_weights": [term_weights],
    "temporal_protocols": [temporal_protocols],
    "reproduce": [reproduction],
    "beside_mammoth": [beside_mammoth],
    "mnist_study": [mnist_study],
    "pretrained": [frozen_dinov2],
    "tuning": [tuning],
}
CLAIMS = {"README.md": [readme]} | {f"results/{name}/README.md": own for name, own in STUDIES.items()}
PAGES = [
    str(path.relative_to(ROOT))
    for pattern in ("*.md", "docs/*.md", "results/*/README.md")
    for path in sorted(ROOT.glob(pattern))
]


def plain(text):
    return " ".join(text.replace("**", "").replace("−", "-").split())


@pytest.mark.parametrize("page", CLAIMS)
def test_each_figure_is_that_of_its_row(page):
    text = plain(re.sub(r"(?m)^    .*", "", (ROOT / page).read_text()))  # without commands and their output
    claims = [plain(claim) for source in CLAIMS[page] for claim in source()]
    assert [claim for claim in claims if claim not in text] == []
    rest = functools.reduce(lambda text, claim: text.replace(claim, "|"), claims, text)
    assert re.findall(FIGURE, rest) == []


def test_each_study_has_a_page_that_the_index_names():
    index = (ROOT / "docs/results.md").read_text()
    folders = [path.name for path in (ROOT / "results").iterdir() if path.name != "report"]
    assert [name for name in folders if f"(../results/{name}/README.md)" not in index] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / page).read_text()):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], target
