"""Which terms the add-on of a plugin sees."""

import json
from pathlib import Path

import pytest
import torch

import dualhsic
from dualhsic.training.storage.migrations import migrated_description
from helpers import QUICK, as_release, make_model, reach_task

ADDON = """
@register_addon
class Own_{name}(ContinualModel):
    NAME = "{name}"
    AFTER = {after}
    def compute_loss(self, inputs, labels):
        step = super().compute_loss(inputs, labels)
        self.seen_by_{name} = {{name: term.item() for name, term in step.terms.items()}}
        {change}
        return step
"""
HSIC = {"hbr_x", "hbr_y", "ha"}


def addon(name, after=(), change=None):
    change = change or f"step.terms['{name}'] = step.stream.logits.square().mean()"
    return ADDON.format(name=name, after=list(after), change=change)


def one_step(plugin, code, addons, model="er_dualhsic", **settings):
    model = make_model(model, addons=addons, plugin=plugin(code), width=4, **settings)
    return model, model.observe(*reach_task(model, 1))


@pytest.mark.parametrize("name", ["boost", "upweight"])
@pytest.mark.parametrize(("model", "others"), [("er_dualhsic", ""), ("er", ",dualhsic,kd")])
def test_an_addon_sees_the_bundled_terms_whatever_its_name(name, model, others, plugin):
    built, terms = one_step(plugin, addon(name), name + others, model)
    assert getattr(built, f"seen_by_{name}").keys() == terms.keys() - {name} >= HSIC


@pytest.mark.parametrize(("first", "second"), [("aa", "zz"), ("zz", "aa")])
def test_two_addons_see_each_other_only_if_one_comes_after(first, second, plugin):
    model, terms = one_step(plugin, addon(first) + addon(second), "aa,zz")
    assert model.seen_by_aa == model.seen_by_zz and terms.keys() == {*model.seen_by_aa, "aa", "zz"}
    model, _ = one_step(plugin, addon(first) + addon(second, [first]), "aa,zz")
    earlier, later = (getattr(model, f"seen_by_{name}") for name in (first, second))
    assert later.keys() - earlier.keys() == {first} and second not in earlier


@pytest.mark.parametrize("name", ["aa", "zz"])
@pytest.mark.parametrize("change", ["step.terms['ce'] = 2 * step.terms['ce']", "step.terms['ce'] *= 2"])
def test_a_changed_term_reaches_the_loss_but_not_the_other_addon(name, change, plugin):
    model, terms = one_step(plugin, addon(name, change=change) + addon("mm"), f"{name},mm")
    assert terms["ce"].item() == 2 * model.seen_by_mm["ce"] != 0


def test_views_leave_the_gradient_as_it_is(plugin):
    both, _ = one_step(plugin, addon("aa") + addon("zz", change="pass"), "aa,zz")
    alone, _ = one_step(plugin, addon("aa"), "aa")
    torch.testing.assert_close(both.state_dict(), alone.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (
            addon("aa", change="step.terms['ce'] *= 2") + addon("zz", change="step.terms['ce'] *= 3"),
            "both set",
        ),
        (addon("aa", ["zz"]) + addon("zz", ["aa"]), "each want to come after another"),
        (addon("aa", ["dualhsik"]) + addon("zz"), "Did you mean dualhsic"),
    ],
    ids=["one term", "a circle", "a typo"],
)
def test_an_order_that_is_unclear_is_refused(code, message, plugin):
    with pytest.raises(dualhsic.UserError, match=message):
        one_step(plugin, code, "aa,zz")


def test_a_run_whose_addons_were_stacked_by_name_is_marked(plugin):
    dualhsic.run(run_dir="run", model="er", addons="dualhsic,zz", plugin=plugin(addon("zz")), **QUICK)
    stored = json.loads(Path("run/run.json").read_text())
    assert migrated_description(stored, [])["departures"] == {}
    assert "addon_order" in migrated_description(as_release(stored, "0.5"), [])["departures"]
