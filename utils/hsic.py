"""HSIC and the two losses of DualHSIC (Wang et al., ICML 2023), as docs/methods.md writes them.

Everything here is computed in float64, one formula at a time. hsic_loss.py makes a module of the two losses,
and hsic_fused.py computes the same values faster.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional as F

from .float_types import in_float64, zero_like

Kernel = Callable[[Tensor], Tensor]
"""From a batch of n samples to the n×n matrix K that says how alike each two of them are."""
Estimator = Callable[[Tensor, Tensor], Tensor]
"""From two kernel matrices of one batch to the dependence between them, as a scalar."""

# The defaults of the functions, of `DualHSICLoss` and of the flags. They are those of the authors' code.
LAMBDA_X, LAMBDA_Y, LAMBDA_HA = 0.001, 0.05, 0.0015
ESTIMATOR, SIGMA, EPSILON = "cca", 5.0, 1e-5
_MIN_EXPONENT = -300


# Kernels


def linear_kernel(samples: Tensor) -> Tensor:
    """K_ij = a_i · a_j"""
    rows = in_float64(samples).reshape(len(samples), -1)
    return rows @ rows.T


def squared_distances(samples: Tensor) -> Tensor:
    """‖a_i − a_j‖² = ‖a_i‖² + ‖a_j‖² − 2 a_i · a_j"""
    products = linear_kernel(samples)
    norms = products.diagonal()
    return norms[:, None] + norms[None, :] - 2 * products


def gaussian_kernel(samples: Tensor, sigma: float, scale_bandwidth: bool, for_cka: bool = False) -> Tensor:
    """K_ij = exp(−‖a_i − a_j‖² / (2σ²d)), where d is a sample's width. The paper leaves out d.

    `cka` ignores K's diagonal and its scale, so `for_cka` rescales a K that would underflow.
    """
    d = math.prod(samples.shape[1:]) if scale_bandwidth else 1
    exponents = -squared_distances(samples) / (2 * sigma**2 * d)
    if for_cka:
        diagonal = _identity(exponents).bool()
        largest = exponents.detach().masked_fill(diagonal, -math.inf).max()
        exponents = (exponents - (largest - _MIN_EXPONENT).clamp(max=0)).masked_fill(diagonal, 0)
    return torch.exp(exponents)


def label_kernel(labels: Tensor) -> Tensor:
    """K_ij = [y_i = y_j]. Rows of floats, such as soft labels, get the linear kernel, which extends it."""
    if not are_labels(labels):
        return linear_kernel(labels)
    return in_float64(labels.reshape(-1, 1) == labels.reshape(1, -1))


# Centring


def centred(kernel: Tensor) -> Tensor:
    """G = HKH, with H = I − 11ᵀ/n"""
    centring = _identity(kernel) - 1 / len(kernel)
    return centring @ kernel @ centring


def u_centred(kernel: Tensor) -> Tensor:
    """U_ij = K_ij − r_i/(n − 2) − r_j/(n − 2) + s/((n − 1)(n − 2)) for i ≠ j, and U_ii = 0

    r holds the sums of K's rows without their diagonal entries, and s is the sum of r (Song et al., 2012).
    """
    n = len(kernel)
    off_diagonal = 1 - _identity(kernel)
    r = (kernel * off_diagonal).sum(1)
    s = r.sum()
    return off_diagonal * (kernel - r[:, None] / (n - 2) - r[None, :] / (n - 2) + s / ((n - 1) * (n - 2)))


# Estimators


def whitened(kernel: Tensor, epsilon: float) -> Tensor:
    """R = G (G + εnI)⁻¹"""
    gram = centred(kernel)
    ridge = epsilon * len(kernel) * _identity(kernel)
    # Unlike `inv`, `inv_ex` does not wait for a GPU to check the result.
    return gram @ torch.linalg.inv_ex(gram + ridge).inverse


def cca(kernel_a: Tensor, kernel_b: Tensor, epsilon: float = EPSILON) -> Tensor:
    """HSIC(a, b) = tr(R_a R_b), the estimator of the authors' code"""
    return _trace(whitened(kernel_a, epsilon) @ whitened(kernel_b, epsilon))


def biased(kernel_a: Tensor, kernel_b: Tensor) -> Tensor:
    """HSIC(a, b) = tr(G_a G_b) / (n − 1)², the estimator of the paper"""
    return _trace(centred(kernel_a) @ centred(kernel_b)) / (len(kernel_a) - 1) ** 2


def cka(kernel_a: Tensor, kernel_b: Tensor) -> Tensor:
    """HSIC(a, b) = tr(U_a U_b) / (‖U_a‖ ‖U_b‖), which is 0 on average by chance, and at most 1

    It is 0 for fewer than four samples, and where either U is 0, as when no two labels are the same.
    """
    if len(kernel_a) < 4:
        return 0 * (kernel_a + kernel_b).sum()
    # The floor on the norm keeps the rounding errors in a U of 0 from being scaled up.
    a = F.normalize(u_centred(_rescale(kernel_a)).flatten(), dim=0, eps=1e-9)
    b = F.normalize(u_centred(_rescale(kernel_b)).flatten(), dim=0, eps=1e-9)
    return a @ b


ESTIMATORS: dict[str, Estimator] = {"cca": cca, "biased": biased, "cka": cka}
"""`register_estimator` adds to these."""


# The two losses


def bottleneck(
    layers: Sequence[Tensor],
    inputs: Tensor,
    labels: Tensor,
    lambda_x: float,
    lambda_y: float,
    kernel: Kernel,
    estimator: Estimator,
) -> tuple[Tensor, Tensor]:
    """HBR = λx Σ_j HSIC(Z_j, X) − λy Σ_j HSIC(Z_j, Y), as its two terms"""
    kernel_x = kernel(inputs)
    kernel_y = label_kernel(labels)
    kernels_z = [kernel(layer) for layer in layers]
    with_inputs = torch.stack([estimator(kernel_z, kernel_x) for kernel_z in kernels_z])
    with_labels = torch.stack([estimator(kernel_z, kernel_y) for kernel_z in kernels_z])
    return lambda_x * with_inputs.sum(), -lambda_y * with_labels.sum()


def alignment(
    replay: Tensor,
    stream: Tensor,
    head: Callable[[Tensor], Tensor],
    symmetric: bool,
    kernel: Kernel,
    estimator: Estimator,
) -> Tensor:
    """HA = −½ [HSIC(z^M, p(z^t)) + HSIC(p(z^M), z^t)], or one-sided, −HSIC(z^M, p(z^t))"""
    n = min(len(replay), len(stream))
    replay, stream = replay[:n], stream[:n]
    one_way = estimator(kernel(replay), kernel(head(stream)))
    if not symmetric:
        return -one_way
    other_way = estimator(kernel(head(replay)), kernel(stream))
    return -(one_way + other_way) / 2


# The measure alone, and the checks of its arguments


def hsic(
    a: Tensor,
    b: Tensor,
    *,
    estimator: str | Estimator = ESTIMATOR,
    sigma: float = SIGMA,
    kernel_b: str = "gaussian",
    epsilon: float = EPSILON,
    scale_bandwidth: bool = True,
) -> Tensor:
    """The dependence between two batches, as a differentiable scalar.

    Args:
        a, b: Tensors of shape (n, ...), whose row i comes from the same sample.
        estimator: "cca" as in the authors' code, "biased" as in the paper, or "cka", which is corrected for
            chance. It may also be a function of two kernel matrices, or the name of a registered one.
        sigma: The Gaussian kernel's bandwidth.
        kernel_b: "gaussian", or "linear", with which `b` may be integer labels.
        epsilon: The ridge of the "cca" estimator.
        scale_bandwidth: Multiply σ² by the samples' width. Without it, wide layers get no gradient.

    The result is zero for fewer than two rows. It is float64 if `a` or `b` is, and otherwise float32.

    Example:
        hsic(features, labels, kernel_b="linear", estimator="cka")
    """
    require_positive(sigma=sigma, epsilon=epsilon)
    if kernel_b not in ("gaussian", "linear"):
        raise ValueError(f'the kernel must be "gaussian" or "linear", not {kernel_b!r}')
    estimate = find_estimator(estimator, epsilon)
    n = common_length(a, b)
    zero = zero_like(a) + zero_like(b)
    if n < 2:
        return zero
    gaussian = partial(gaussian_kernel, sigma=sigma, scale_bandwidth=scale_bandwidth, for_cka=estimate is cka)
    of_a, of_b = gaussian(a), gaussian(b) if kernel_b == "gaussian" else label_kernel(b)
    return estimate(of_a, of_b).to(zero.device, zero.dtype)


def find_estimator(estimator: str | Estimator, epsilon: float) -> Estimator:
    if callable(estimator):
        return estimator
    if estimator not in ESTIMATORS:
        raise ValueError(f"estimator must be a function or one of {', '.join(ESTIMATORS)}, not {estimator!r}")
    return partial(cca, epsilon=epsilon) if estimator == "cca" else ESTIMATORS[estimator]


def require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, not {value}")


def common_length(*batches: Tensor) -> int:
    if any(batch.dim() == 0 or len(batch) != len(batches[0]) for batch in batches):
        shapes = ", ".join(str(tuple(batch.shape)) for batch in batches)
        raise ValueError(f"HSIC pairs row i with row i, so the first dimensions must agree; got {shapes}")
    return len(batches[0])


def are_labels(samples: Tensor) -> bool:
    return not samples.is_floating_point() and math.prod(samples.shape[1:]) == 1


def _rescale(kernel: Tensor) -> Tensor:
    """Bring the largest off-diagonal entry to about 1. A factor that is a power of two adds no rounding."""
    off_diagonal = kernel * (1 - _identity(kernel))
    largest = off_diagonal.detach().abs().max()
    return off_diagonal / torch.where(largest > 0, largest.log2().ceil().exp2(), 1)


def _trace(matrix: Tensor) -> Tensor:
    """The backward pass of `torch.trace` would wait for a GPU."""
    return matrix.diagonal().sum()


def _identity(kernel: Tensor) -> Tensor:
    return torch.eye(len(kernel), dtype=kernel.dtype, device=kernel.device)
