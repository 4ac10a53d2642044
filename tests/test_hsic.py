import copy
import itertools
import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from torch.utils._python_dispatch import TorchDispatchMode

from dualhsic import DualHSICLoss, hsic
from dualhsic.studies.bench.measuring import operations
from dualhsic.utils import float_types, hsic_fused
from dualhsic.utils.hsic import cka, linear_kernel, u_centred
from helpers import shared


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def fused_hsic(a, b, estimator="cca", sigma=5.0, kernel_b="gaussian", epsilon=1e-5, scale_bandwidth=True):
    """One value by the route that training takes."""
    with_inputs, with_labels = hsic_fused.bottleneck_sums([a], b, b, lambda_x=1, lambda_y=-1)
    estimate = hsic_fused.FusedEstimator(estimator, sigma, epsilon, scale_bandwidth)
    return estimate([with_inputs if kernel_b == "gaussian" else with_labels])[0].to(
        torch.promote_types(a.dtype, torch.float32)
    )


both_routes = pytest.mark.parametrize("hsic", [hsic, fused_hsic], ids=["plain", "fused"])


def slow_hsic(a, b, estimator="cca", sigma=5.0, labels=False, scaled=True):
    """The definition, entry by entry."""

    def gaussian(x):
        x = x.double().reshape(len(x), -1)
        width = x.shape[1] if scaled else 1
        return torch.stack(
            [torch.stack([(-(p - q).square().sum() / (2 * sigma**2 * width)).exp() for q in x]) for p in x]
        )

    n = len(a)
    identity = torch.eye(n, dtype=torch.float64)
    centre = identity - 1 / n
    first = gaussian(a)
    second = torch.tensor([[float(p == q) for q in b] for p in b]).double() if labels else gaussian(b)
    if estimator == "biased":
        return torch.trace(first @ centre @ second @ centre) / (n - 1) ** 2
    grams = [centre @ kernel @ centre for kernel in (first, second)]
    left, right = (gram @ torch.linalg.inv(gram + 1e-5 * n * identity) for gram in grams)
    return torch.trace(left @ right)


def relative_error(ours, theirs):
    return ((ours.double() - theirs).norm() / theirs.norm()).item()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n", [8, 32, 64])
@both_routes
def test_matches_the_reference_vectors(hsic, n, dtype):
    vectors = {name: torch.from_numpy(v) for name, v in np.load(shared(f"reference/hsic_n{n}.npz")).items()}
    for j in (0, 1):
        for name, other, kernel in (("x", vectors["x"].to(dtype), "gaussian"), ("y", vectors["y"], "linear")):
            z = vectors[f"z{j}"].to(dtype).clone().requires_grad_()
            value = hsic(z, other, kernel_b=kernel)
            value.backward()
            assert relative_error(value, vectors[f"hsic_{name}{j}"]) < 1e-4
            assert relative_error(z.grad, vectors[f"grad_{name}{j}"]) < 1e-4


def numpy_hsic(z, other_kernel):
    """The value and its gradient in z, in float64, with the derivative worked out by hand."""
    n, width = z.shape
    centre, ridge = np.eye(n) - 1 / n, 1e-5 * n * np.eye(n)
    kernel = numpy_gaussian(z)
    ours, theirs = (centre @ k @ centre for k in (kernel, other_kernel))
    inverse, other = np.linalg.inv(ours + ridge), theirs @ np.linalg.inv(theirs + ridge)
    weights = centre @ ridge @ inverse @ other @ inverse @ centre * kernel / (25 * width)
    weights = weights + weights.T
    return np.trace(ours @ inverse @ other), weights @ z - weights.sum(1, keepdims=True) * z


def numpy_gaussian(rows):
    return np.exp(-cdist(rows, rows, "sqeuclidean") / (2 * 25 * rows.shape[1]))


@pytest.mark.parametrize("n", [8, 32, 64])
@both_routes
def test_matches_a_float64_formula_on_a_networks_features(hsic, n):
    images, labels = torch.randn(n, 3, 16, 16), torch.randint(5, (n,))
    maps = torch.conv2d(images, torch.randn(48, 3, 3, 3) / 5).relu()
    others = (
        (images, "gaussian", numpy_gaussian(images.flatten(1).double().numpy())),
        (labels, "linear", (labels[:, None] == labels).double().numpy()),
    )
    for layer in (maps, torch.conv2d(maps, torch.randn(64, 48, 3, 3) / 10, stride=4).relu()):
        for other, kernel, matrix in others:
            z = layer.clone().requires_grad_()
            (value := hsic(z, other, kernel_b=kernel)).backward()
            expected, gradient = numpy_hsic(layer.flatten(1).double().numpy(), matrix)
            assert relative_error(value, torch.tensor(expected)) < 1e-4
            assert relative_error(z.grad.flatten(1), torch.from_numpy(gradient)) < 1e-4


@pytest.mark.parametrize("estimator", ["cca", "biased"])
@pytest.mark.parametrize("scaled", [True, False])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@both_routes
def test_matches_the_definition(hsic, estimator, scaled, layout):
    a = torch.randn(7, 3, 2, 2).contiguous(memory_format=layout).requires_grad_()
    for b, labels in ((torch.randn(7, 4), False), (torch.tensor([0, 5, 5, 2, 0, 2, 2]), True)):
        kernel = "linear" if labels else "gaussian"
        ours = hsic(a, b, estimator=estimator, sigma=2, kernel_b=kernel, scale_bandwidth=scaled)
        theirs = slow_hsic(a, b, estimator, 2, labels, scaled)
        assert relative_error(ours, theirs) < 1e-5
        assert (
            relative_error(torch.autograd.grad(ours, a)[0], torch.autograd.grad(theirs, a)[0].double()) < 1e-4
        )


@pytest.mark.parametrize("estimator", ["cca", "biased"])
@pytest.mark.parametrize("kernel", ["gaussian", "linear"])
@both_routes
def test_gradcheck(hsic, estimator, kernel):
    a, b = (torch.randn(6, width, dtype=torch.float64, requires_grad=True) for width in (4, 3))
    assert torch.autograd.gradcheck(
        lambda a, b: hsic(a, b, estimator=estimator, kernel_b=kernel, sigma=1), (a, b)
    )


@pytest.mark.parametrize("width", [64, 61])
def test_wide_layers_take_a_route_with_the_same_result(width, monkeypatch):
    a, b = torch.randn(6, width, requires_grad=True), torch.randn(6, 3)
    monkeypatch.setattr("dualhsic.utils.gram._VALUES_IN_CACHE", 100)
    ours, theirs = fused_hsic(a, b, sigma=1), slow_hsic(a, b, sigma=1)
    assert relative_error(ours, theirs) < 1e-6
    assert relative_error(*(torch.autograd.grad(value, a)[0] for value in (ours, theirs))) < 1e-4


@both_routes
def test_labels_equal_their_one_hot_rows(hsic):
    a, labels = torch.randn(9, 5), torch.arange(9) % 3
    assert hsic(a, labels, kernel_b="linear") == hsic(a, torch.eye(3)[labels], kernel_b="linear")


@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.randn(2, 300).repeat(16, 1),
        lambda: torch.full((32, 300), 7.0),
        lambda: torch.zeros(32, 300),
        lambda: 1e4 + torch.randn(32, 300),
        lambda: 1e3 * torch.randn(4, 300).repeat(8, 1),
        lambda: 30 * torch.randn(4, 300).repeat(8, 1) + torch.randn(32, 300) * 1e-2,
        lambda: (1e3 * torch.randn(4, 300).repeat(8, 1) + torch.randn(32, 300) * 1e-2).double(),
        lambda: 1e4 * torch.randn(32, 300),
    ],
)
@both_routes
def test_stays_finite_on_degenerate_batches(hsic, make):
    a = make().requires_grad_()
    total = hsic(a, a.detach()) + hsic(a, torch.zeros(32, dtype=torch.long), kernel_b="linear")
    total.backward()
    assert total.isfinite() and a.grad.isfinite().all()


def test_one_class_or_one_row_gives_zero():
    a = torch.randn(8, 3, requires_grad=True)
    assert abs(hsic(a, torch.ones(8, dtype=torch.long), kernel_b="linear")) < 1e-9
    assert abs(fused_hsic(a, torch.ones(8, dtype=torch.long), kernel_b="linear")) < 1e-9
    single = hsic(a[:1], a[:1])
    single.backward()
    assert single == 0 and not a.grad.any()


@both_routes
def test_autocast_does_not_reach_it(hsic):
    a, b = torch.randn(8, 40), torch.randn(8, 5)
    with torch.autocast("cpu", torch.bfloat16):
        inside = hsic(a, b)
    assert inside == hsic(a, b)
    assert hsic(a.half(), b) == hsic(a.half().float(), b)


@both_routes
def test_wide_bf16_layers_keep_their_value_and_get_a_gradient_as_fine_as_bf16(hsic):
    images, labels = torch.randn(32, 3, 32, 32), torch.arange(32) % 5
    maps = torch.conv2d(images, torch.randn(32, 3, 3, 3) / 5).relu().bfloat16()
    rough, fine = (maps.to(dtype, copy=True).requires_grad_() for dtype in (torch.bfloat16, torch.float32))
    for other, kernel in ((images, "gaussian"), (labels, "linear")):
        ours, theirs = (hsic(layer, other, kernel_b=kernel) for layer in (rough, fine))
        assert ours == theirs
        assert (
            relative_error(torch.autograd.grad(ours, rough)[0], torch.autograd.grad(theirs, fine)[0]) < 0.01
        )


@both_routes
def test_route_for_devices_without_float64(hsic, monkeypatch):
    a, b = torch.randn(8, 4), torch.randn(8, 2)
    usual = hsic(a, b, kernel_b="linear")
    for module in (float_types, hsic_fused):
        monkeypatch.setattr(module, "WITHOUT_FLOAT64", {"cpu"})
    assert relative_error(hsic(a, b, kernel_b="linear"), usual) < 1e-2


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hsic(torch.zeros(3, 2), torch.zeros(4, 2)), "first dimensions"),
        (lambda: hsic(torch.zeros(3, 2), torch.zeros(3, 2), estimator="x"), "estimator"),
        (lambda: hsic(torch.zeros(3, 2), torch.zeros(3, 2), kernel_b="x"), "kernel"),
        (lambda: hsic(torch.zeros(3, 2), torch.zeros(3, 2), sigma=math.nan), "sigma"),
        (lambda: DualHSICLoss(8, lambda_ha=-0.75), "minus sign"),
        (lambda: DualHSICLoss(4)(*batches()), "feature_dim=8"),
        (lambda: DualHSICLoss(8, hbr_layers=[5])(*batches()), "3 entries"),
    ],
)
def test_bad_arguments_are_explained(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def batches(n_replay=6, n_stream=6):
    def features(n):
        return [torch.randn(n, *shape, requires_grad=True) for shape in ((4, 3, 3), (8, 2, 2), (8,))]

    def labelled(n):
        return torch.randn(n, 3, 4, 4), torch.arange(n) % 3

    return features(n_replay), *labelled(n_replay), features(n_stream), *labelled(n_stream)


@pytest.mark.parametrize("sizes", [(6, 6), (7, 4), (3, 6)])
@pytest.mark.parametrize(
    "switches",
    [
        {},
        {"hbr_layers": [1, 2]},
        {"symmetric": False},
        {"projection_head": False},
        {"hbr_replay": 0.0, "hbr_stream": 1.0},
        {"hbr_replay": 0.5, "hbr_stream": 2.0},
        {"estimator": "biased"},
    ],
)
@pytest.mark.parametrize("fused", [True, False])
def test_loss_is_its_formula(switches, sizes, fused):
    replay, x, y, stream, stream_x, stream_y = arguments = batches(*sizes)
    loss = DualHSICLoss(8, lambda_x=0.2, lambda_y=0.3, lambda_ha=0.7, fused=fused, **switches)
    head, n, estimator = copy.deepcopy(loss.heads[0]), min(sizes), switches.get("estimator", "cca")
    expected = 0
    for weight, layers, inputs, labels in (
        (switches.get("hbr_replay", 1), replay, x, y),
        (switches.get("hbr_stream", 0), stream, stream_x, stream_y),
    ):
        for j in switches.get("hbr_layers", [0, 1]):
            expected += weight * 0.2 * slow_hsic(layers[j], inputs, estimator)
            expected -= weight * 0.3 * slow_hsic(layers[j], labels, estimator, labels=True)
    one = slow_hsic(replay[2][:n], head(stream[2][:n]), estimator)
    other = slow_hsic(head(replay[2][:n]), stream[2][:n], estimator)
    expected -= 0.7 * ((one + other) / 2 if switches.get("symmetric", True) else one)

    ours = loss(*arguments)
    assert abs(ours - expected) < 1e-4
    leaves = [*replay, *stream]
    gradients = [torch.autograd.grad(value, leaves, materialize_grads=True) for value in (ours, expected)]
    assert relative_error(*(torch.cat([g.flatten() for g in parts]).double() for parts in gradients)) < 1e-3


@pytest.mark.parametrize("estimator", ["cca", "biased"])
@both_routes
def test_second_derivatives_and_functional_gradients(hsic, estimator):
    a, b = (torch.randn(5, width, dtype=torch.float64, requires_grad=True) for width in (3, 2))
    for kernel in ("gaussian", "linear"):
        measure = partial(hsic, estimator=estimator, kernel_b=kernel, sigma=1, epsilon=1e-2)
        functional = torch.func.grad(measure, (0, 1))(a, b)
        torch.testing.assert_close(functional, torch.autograd.grad(measure(a, b), (a, b)))
        assert torch.autograd.gradgradcheck(measure, (a, b))
    loss = DualHSICLoss(3, estimator=estimator, sigma=1, epsilon=1e-2, lambda_ha=1).double()
    inputs, labels, stream = torch.randn(5, 4).double(), torch.arange(5) % 2, torch.randn(5, 3).double()
    assert torch.autograd.gradgradcheck(lambda a, b: loss([b, a], inputs, labels, [stream]), (a, b))


@pytest.mark.skipif(not hasattr(torch.compiler, "set_stance"), reason="counting needs a later torch")
def test_the_loss_dispatches_few_operations():
    with torch.device("meta"):
        shapes = ((64, 32, 32), (64, 32, 32), (128, 16, 16), (256, 8, 8), (512, 4, 4), (512,))
        replay, stream = ([torch.empty(64, *shape, requires_grad=True) for shape in shapes] for _ in range(2))
        loss, inputs, labels = (
            DualHSICLoss(512),
            torch.empty(64, 3, 32, 32),
            torch.empty(64, dtype=torch.long),
        )
    assert 50 < operations(lambda: loss(replay, inputs, labels, stream).backward()) <= 107


def test_each_aligned_layer_has_its_own_head():
    loss = DualHSICLoss([4, 8], ha_layers=[0, 2])
    loss.terms(*batches())["ha"].backward()
    assert [head[0].in_features for head in loss.heads] == [4, 8]
    assert all(head[0].weight.grad.any() for head in loss.heads)


def test_under_two_rows_the_terms_vanish():
    assert DualHSICLoss(8)(*batches(1, 6)) == 0
    assert set(DualHSICLoss(8).terms(*batches(6, 1))) == {"hbr_x", "hbr_y"}


def test_one_gram_product_a_variable_and_one_float64_factorisation():
    grams, factorised = [], []

    class Count(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            if (
                op in (torch.ops.aten.mm.default, torch.ops.aten.bmm.default)
                and result.dtype == torch.float32
            ):
                grams.extend(result.view(-1, 6, 6) if result.shape[-2:] == (6, 6) else ())
            if "cholesky" in str(op):
                factorised.append((args[0].shape, args[0].dtype))
            return result

    arguments = batches()
    with Count():
        DualHSICLoss(8, hbr_layers=[0, 1, 2])(*arguments)
    assert len(grams) == 7  # the inputs, three replay layers, the stream's pooled feature and two projections
    assert factorised == [((8, 6, 6), torch.float64)]


@pytest.mark.parametrize("seed", range(12))
def test_the_fused_terms_are_the_plain_ones_in_value_and_gradient(seed):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    switches = {
        "estimator": ["cca", "biased"][seed % 2],
        "symmetric": bool(rng.integers(2)),
        "hbr_stream": float(rng.integers(2)),
        "lambda_x": float(rng.choice([0, 0.2])),
        "sigma": float(rng.choice([1, 5])),
        "ha_layers": [1, 2],
    }
    replay, _, _, stream, _, _ = arguments = batches(*rng.integers(5, 20, 2).tolist())
    fused, plain = DualHSICLoss([8, 8], **switches), DualHSICLoss([8, 8], fused=False, **switches)
    plain.load_state_dict(fused.state_dict())
    ours, theirs = fused.terms(*arguments), plain.terms(*arguments)
    assert list(ours) == list(theirs)
    for name in ours:
        assert ours[name].dtype == theirs[name].dtype and relative_error(ours[name], theirs[name]) < 1e-4
        gradients = []
        for loss, terms in ((fused, ours), (plain, theirs)):
            leaves = [*replay, *stream, *loss.parameters()]
            parts = torch.autograd.grad(terms[name], leaves, retain_graph=True, materialize_grads=True)
            gradients.append(torch.cat([part.flatten() for part in parts]))
        assert relative_error(*gradients) < 1e-3


def u_statistic(first, second):
    """The unbiased HSIC of Song et al. (2012) by its definition: a mean over all four different samples."""
    quadruples = itertools.permutations(range(len(first)), 4)
    return np.mean(
        [first[i, j] * (second[i, j] + second[k, m] - 2 * second[i, k]) for i, j, k, m in quadruples]
    )


def test_cka_is_the_normalised_u_statistic():
    a, labels = torch.randn(7, 3, 2).double(), torch.tensor([0, 0, 1, 2, 1, 0, 2])
    first, second = numpy_gaussian(a.flatten(1).numpy()), (labels[:, None] == labels).double().numpy()
    expected = u_statistic(first, second) / math.sqrt(u_statistic(first, first) * u_statistic(second, second))
    assert hsic(a, labels, kernel_b="linear", estimator="cka").item() == pytest.approx(expected, rel=1e-8)
    assert u_centred(torch.from_numpy(first)).sum(1).abs().max() < 1e-12
    measure = partial(hsic, b=labels, kernel_b="linear", estimator="cka", sigma=1)
    assert torch.autograd.gradcheck(measure, a.requires_grad_())


def test_cka_tells_true_labels_from_shuffled_ones_and_cca_does_not():
    labels = torch.arange(64) % 16
    features = torch.randn(16, 512)[labels] + 2 * torch.randn(64, 512)

    def true_and_shuffled(estimator):
        measure = partial(hsic, features, kernel_b="linear", estimator=estimator)
        return measure(labels), np.mean([measure(labels[torch.randperm(64)]) for _ in range(50)])

    true, chance = true_and_shuffled("cka")
    assert true > 0.5 and abs(chance) < 0.01
    true, chance = true_and_shuffled("cca")
    assert 0.95 * 15 < chance < true < 15
    assert cka(linear_kernel(features), linear_kernel(3 * features + 1)).item() == pytest.approx(1)


@pytest.mark.parametrize("labels", [[0, 1, 2, 3, 4, 5, 6], [1] * 7, [1] * 6 + [2], [0, 0, 1]])
def test_cka_is_zero_where_the_labels_say_nothing(labels):
    a = torch.randn(len(labels), 5, requires_grad=True)
    (value := hsic(a, torch.tensor(labels), kernel_b="linear", estimator="cka")).backward()
    assert abs(value) < 1e-5 and a.grad.abs().max() < 1e-4


def test_the_loss_takes_cka_and_any_function_of_two_kernels():
    replay, x, y, stream, _, _ = batches(9, 7)
    for estimator in ("cka", lambda a, b: (a * b).mean()):
        terms = DualHSICLoss(8, estimator=estimator, projection_head=False).terms(replay, x, y, stream)
        measure = partial(hsic, estimator=estimator)
        expected = {
            "hbr_x": 0.001 * sum(measure(layer, x) for layer in replay[:2]),
            "hbr_y": -0.05 * sum(measure(layer, y, kernel_b="linear") for layer in replay[:2]),
            "ha": -0.0015 * measure(replay[2][:7], stream[2]),
        }
        torch.testing.assert_close(terms, expected, rtol=1e-4, atol=1e-9)
