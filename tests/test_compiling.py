"""With --compile, the whole loss is one graph of fixed shapes."""

import pytest
import torch
from torch._dynamo.utils import counters

import dualhsic
from dualhsic.studies.bench import doctor
from helpers import QUICK, REHEARSAL_MODELS, make_model, reach_task, saved


@pytest.fixture
def graphs(monkeypatch):
    """Each graph that torch captures. They run as captured, which spares the C++ compiler."""
    captured, compile_ = [], torch.compile
    torch.compiler.reset()
    counters.clear()

    def backend(graph, inputs):
        assert all(isinstance(value, torch.Tensor) for value in inputs), "a shape or a number is left open"
        captured.append(graph.code)
        return graph

    monkeypatch.setattr(
        torch, "compile", lambda work, mode=None, **options: compile_(work, backend=backend, **options)
    )
    yield captured
    torch.compiler.reset()


def assert_same_weights(*folders):
    torch.testing.assert_close(
        *(saved(folder)["model"]["weights"] for folder in folders), rtol=1e-3, atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", REHEARSAL_MODELS)
def test_a_task_is_one_graph_and_trains_as_without_it(name, graphs):
    settings = QUICK | {"model": name, "stop_after": 2, "buffer_size": 40, "minibatch_size": 20}
    settings |= {"train_per_class": 26, "drop_last": False}
    compiled = dualhsic.run(run_dir="compiled", compile=True, **settings)
    # ER and DER++ do the same in every task, so their first graph serves on.
    assert len(graphs) == (1 if name in ("er", "derpp") else 2) and not counters["graph_break"]
    plain = dualhsic.run(run_dir="plain", **settings)
    assert_same_weights("compiled", "plain")
    assert compiled["cost"] == plain["cost"]


@pytest.mark.slow
def test_rotations_are_part_of_the_graph(graphs):
    settings = QUICK | {"model": "no_replay", "rotations": True, "stop_after": 2}
    for folder in ("compiled", "plain"):
        dualhsic.run(run_dir=folder, compile=folder == "compiled", **settings)
    assert len(set(graphs)) == 1 and "rot90" in graphs[0] and not counters["graph_break"]
    assert_same_weights("compiled", "plain")


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"model": "er", "use_cl_mask": True, "replay_from_task": 2, "replay_seen_only": True},
        {"model": "er_ace"},
        {"model": "derpp_dualhsic"},
    ],
)
def test_the_second_tasks_graph_serves_all_later_ones(settings, graphs):
    settings = QUICK | settings | {"stop_after": 4, "minibatch_size": 8}
    for folder in ("compiled", "plain"):
        dualhsic.run(run_dir=folder, compile=folder == "compiled", **settings)
    assert len(graphs) == 2
    assert_same_weights("compiled", "plain")


@pytest.mark.slow
def test_a_graph_is_not_reused_under_other_settings(graphs):
    settings = QUICK | {"model": "der", "stop_after": 2}
    dualhsic.run(compile=True, alpha=1, **settings)
    for folder in ("compiled", "plain"):
        dualhsic.run(run_dir=folder, compile=folder == "compiled", alpha=0, **settings)
    assert_same_weights("compiled", "plain")


def test_a_loss_that_cannot_be_traced_whole_has_its_network_compiled(graphs):
    model = make_model("er", addons="lider", compile=True, width=4)
    assert model.observe(*reach_task(model, 0))["ce"].isfinite()
    assert graphs and not any("cross_entropy" in code for code in graphs)


@pytest.mark.slow
def test_the_doctor_checks_a_compiled_step(graphs, cli, monkeypatch):
    monkeypatch.setattr(doctor, "_PAPER", doctor._PAPER | {"width": 4})
    monkeypatch.setattr(doctor, "BASE_METHODS", ["derpp"])
    status, out, _ = cli("doctor", "--compile", "--cuda_graphs")
    assert status == 0 and "FAILED" not in out and graphs, out


@pytest.mark.slow
def test_dualhsics_own_draw_trains_as_without_compiling(graphs):
    settings = QUICK | {"model": "der_dualhsic", "stop_after": 2, "buffer_size": 40}
    dualhsic.run(run_dir="compiled", compile=True, **settings)
    assert graphs
    dualhsic.run(run_dir="plain", **settings)
    assert_same_weights("compiled", "plain")


@pytest.mark.slow
def test_a_traceable_plugin_draws_from_its_own_random_stream(graphs, plugin):
    file = plugin("""
        @register_model
        class Mine(Er):
            NAME, TRACEABLE = "mine", True

            def compute_loss(self, inputs, labels):
                step = super().compute_loss(inputs, labels)
                if self.replaying:
                    step.terms["mine"] = self(self.draw("mine")[0]).square().mean()
                return step
    """)
    settings = QUICK | {"model": "mine", "plugin": file, "stop_after": 2, "minibatch_size": 8}
    for directory in ("compiled", "plain"):
        dualhsic.run(run_dir=directory, compile=directory == "compiled", **settings)
    assert_same_weights("compiled", "plain")
