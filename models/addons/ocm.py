"""OCM (Guo et al., 2022): InfoNCE between rotated views of each batch, and against the past network."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from ...backbone.base import Backbone
from ...config.config import Config
from ...config.setting import Settings, setting
from ...datasets.utils.tasks import ImageSet, Problem
from ..utils.continual_model import ContinualModel
from ..utils.step import ForwardPass, Step

_EMBEDDING_WIDTH = 128
# More views than this pass in chunks that are recomputed in backward, which bounds the memory.
_VIEWS_AT_ONCE = 256


@dataclass(frozen=True)
class Ocm(Settings):
    TITLE = "add-on ocm"
    ocm_views: int = setting(
        8,
        "views an image: half as many rotations, each twice; the original has 32",
        choices=(2, 4, 8, 16, 32),
    )
    ocm_weight: float = setting(1.0, "weight of the three InfoNCE terms", minimum=0, search=(0.1, 3))
    ocm_temperature: float = setting(0.07, "temperature of InfoNCE", above=0)


def rotations(images: Tensor, count: int) -> Tensor:
    """`count` variants of each image, variant by variant: four quarter turns of the image itself, then of
    the image with its top half, its bottom half, or both halves turned upside down."""
    top, bottom = images.tensor_split(2, dim=2)
    variants = []
    for index in range(count):
        inner, turns = divmod(index, 4)
        halves = [half.flip(2, 3) if inner & bit else half for half, bit in ((top, 1), (bottom, 2))]
        variants.append(torch.cat(halves, 2).rot90(turns, (2, 3)))
    return torch.cat(variants)


def info_nce(anchors: Tensor, others: Tensor, labels: Tensor, temperature: float) -> Tensor:
    """Supervised InfoNCE over both sets: each row should pick out the other rows of its label."""
    embeddings, labels = F.normalize(torch.cat([anchors, others]), dim=1), labels.repeat(2)
    itself = torch.eye(len(labels), dtype=torch.bool, device=labels.device)
    similarity = embeddings @ embeddings.T / temperature
    positive = (labels[:, None] == labels) & ~itself
    normaliser = similarity.masked_fill(itself, -math.inf).logsumexp(1)
    return (normaliser - (similarity * positive).sum(1) / positive.sum(1)).mean()


class OCM(ContinualModel):
    NAME = "ocm"
    SETTINGS = [Ocm]
    NEEDS_LIBRARIES = ["kornia"]

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        from kornia import augmentation

        super().__init__(net, config, problem)
        self.ocm = config.of(Ocm)
        self.embedding = nn.Linear(self.probe().features[-1].shape[1], _EMBEDDING_WIDTH)
        self.past_net = copy.deepcopy(net).requires_grad_(False)
        self.past_embedding = copy.deepcopy(self.embedding).requires_grad_(False)
        # A tuple, which keeps them out of the state dict.
        self._augmentations = (
            augmentation.RandomHorizontalFlip(p=0.5 if problem.flip else 0.0),
            augmentation.RandomGrayscale(p=0.25),
            augmentation.RandomResizedCrop(
                (problem.image_size,) * 2, scale=(0.3, 1.0), cropping_mode="resample"
            ),
        )

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        step = super().compute_loss(inputs, labels)
        pairs = {"ocm_stream": self._embedded_views(step.stream)}
        if step.replay:
            plain, _, pseudo_labels = pairs["ocm_replay"] = self._embedded_views(step.replay)
            if self.current_task > 0:
                pairs["ocm_past"] = plain, self._past_embeddings(step.replay.inputs), pseudo_labels
        for name, pair in pairs.items():
            step.terms[name] = self.ocm.ocm_weight * info_nce(*pair, self.ocm.ocm_temperature)
        return step

    def _embedded_views(self, batch: ForwardPass) -> tuple[Tensor, Tensor, Tensor]:
        """The rotations, an augmented view of each, and labels that make each rotation a class."""
        count = self.ocm.ocm_views // 2
        # Flipped before it is turned: a flip afterwards would swap the quarter turns.
        flip, *others = self._augmentations
        pixels = (batch.inputs * self.transform.std + self.transform.mean) / 255
        augmented = rotations(flip(pixels), count)
        for augment in others:
            augmented = augment(augmented)
        augmented = (255 * augmented - self.transform.mean) / self.transform.std
        embeddings = self.embedding(self._features(torch.cat([rotations(batch.inputs, count), augmented])))
        labels = torch.cat([batch.labels + index * self.problem.n_classes for index in range(count)])
        plain, other = embeddings.chunk(2)
        return plain, other, labels

    def _features(self, views: Tensor) -> Tensor:
        def pooled(part: Tensor) -> Tensor:
            # Test images are upright, so rotated ones stay out of BatchNorm's running statistics.
            return self.run_net(part, bn_repeats=0).features[-1].float()

        n_chunks = math.ceil(len(views) / _VIEWS_AT_ONCE)
        if n_chunks == 1:
            return pooled(views)
        # Strided, so that the batch statistics of each chunk cover all rotations.
        chunks = [
            checkpoint(pooled, views[start::n_chunks], use_reentrant=False) for start in range(n_chunks)
        ]
        rows = torch.cat(
            [torch.arange(start, len(views), n_chunks, device=self.device) for start in range(n_chunks)]
        )
        return torch.cat(chunks)[rows.argsort()]

    @torch.no_grad()
    def _past_embeddings(self, inputs: Tensor) -> Tensor:
        views = rotations(inputs, self.ocm.ocm_views // 2).split(_VIEWS_AT_ONCE)
        with self.precision.autocast():
            pooled = torch.cat([self.past_net.eval()(part).features[-1] for part in views])
        return self.past_embedding(pooled.float())

    def end_task(self, data: ImageSet) -> None:
        super().end_task(data)
        self.past_net.load_state_dict(self.net.state_dict())
        self.past_embedding.load_state_dict(self.embedding.state_dict())

    def step_cost(self, task: int) -> float:
        base = super().step_cost(task)
        return base + self.ocm.ocm_views * min(base, 2)

    @classmethod
    def has_feature_terms(cls, config: Config) -> bool:
        return True
