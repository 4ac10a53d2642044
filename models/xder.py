"""X-DER (Boschini et al., 2022): as `xder_rpc`, but future classes' outputs are prepared by contrast."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from ..config.published import table
from ..config.setting import Settings, setting
from .utils.step import ForwardPass, Step
from .xder_rpc import LabelledBatch, XderRpc

_LEAST_AREA, _GREY_SHARE = 0.2, 0.2


@dataclass(frozen=True)
class FuturePreparation(Settings):
    TITLE = "X-DER (xder*)"
    lambd: float = setting(0.05, "xder: weight of the contrastive term", minimum=0, search=(0.005, 0.5))
    simclr_temp: float = setting(5.0, "its temperature", above=0)
    simclr_batch_size: int = setting(64, "stored images that join the stream in it", minimum=1)
    simclr_num_aug: int = setting(2, "views of each image in it", minimum=2)
    past_constraint: bool = setting(True, "xder: keep the task's classes more probable than the past ones")
    dp_weight: float = setting(
        0.0, "xder: weight of Mammoth's term that preserves the stored future logits' similarities", minimum=0
    )


def supervised_contrast(rows: Tensor, labels: Tensor, temperature: float) -> Tensor:
    """The mean log-probability of picking a row of the same class, negated (Khosla et al., 2020)."""
    is_self = torch.eye(len(rows), dtype=torch.bool, device=rows.device)
    similarities = F.normalize(rows) @ F.normalize(rows).T / temperature
    log_chances = similarities - similarities.masked_fill(is_self, -torch.inf).logsumexp(1, keepdim=True)
    is_alike = (labels[:, None] == labels) & ~is_self
    return -((log_chances * is_alike).sum(1) / is_alike.sum(1)).mean()


def similarity_error(rows: Tensor, stored: Tensor) -> Tensor:
    """Between two Gram matrices, whose rows are scaled to an absolute sum of one (Tung and Mori, 2019)."""
    return F.mse_loss(F.normalize(rows @ rows.T, p=1), F.normalize(stored @ stored.T, p=1))


class XDer(XderRpc):
    NAME = "xder"
    SETTINGS = [FuturePreparation]
    TRACEABLE = False
    NEEDS_LIBRARIES = ["kornia"]
    PUBLISHED = table(
        "lr alpha beta constr_margin constr_eta",
        seq_cifar100={500: (0.03, 0.3, 0.8, 0.7, 0.001), 2000: (0.03, 0.6, 0.9, 0.2, 0.01)},
    )

    def class_logits(self, outputs: Tensor) -> Tensor:
        return outputs

    def run_replay_passes(
        self, stream: LabelledBatch, dark: LabelledBatch, replay: LabelledBatch
    ) -> list[ForwardPass]:
        """BatchNorm's statistics come from the dark pass alone, in which the tasks are about balanced."""
        row_count = self.minibatch_size // self.current_task
        mixed = tuple(torch.cat([old, new[:row_count]]) for old, new in zip(dark, stream, strict=True))
        passes = self.forward_passes((*stream, 0), mixed, (*replay, self.replay_bn_repeats))
        return [passes[0], passes[1].rows(slice(len(dark[0]))), passes[2]]

    def observe(self, inputs: Tensor, labels: Tensor, not_aug_inputs: Tensor) -> dict[str, Tensor]:
        self._plain_images = not_aug_inputs
        return super().observe(inputs, labels, not_aug_inputs)

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        step, settings = super().compute_loss(inputs, labels), self.config.of(FuturePreparation)
        if settings.past_constraint and self.current_task > 0:
            step.terms["past"] = self.xder.constr_eta * self._past_constraint(step.stream.logits)
        is_last_task = self.task_classes.stop == self.problem.n_classes
        if not is_last_task and (settings.lambd or settings.dp_weight):
            step.terms.update(self._future_preparation(labels, settings))
        return step

    def _past_constraint(self, logits: Tensor) -> Tensor:
        """By how much the likeliest class of the task fails to lead the likeliest past one, where it does."""
        chances = logits[:, : self.task_classes.stop].softmax(1)
        past, own = chances[:, : self.task_classes.start], chances[:, self.task_classes.start :]
        excess = (past.amax(1).detach() + self.xder.constr_margin - own.amax(1)).relu()
        return excess.sum() / (excess > 0).sum().clamp(min=1)

    def _future_preparation(self, labels: Tensor, settings: FuturePreparation) -> dict[str, Tensor]:
        """The terms on each future task's logits, for several distorted views of each image."""
        later = map(self.problem.classes_of, range(self.current_task + 1, len(self.problem.task_ends)))
        heads = [slice(classes.start, classes.stop) for classes in later]
        images, rng, n_views = self._plain_images, self.rng("future preparation"), settings.simclr_num_aug
        stored = self.buffer.get_data(settings.simclr_batch_size, rng) if self.replaying else None
        if stored:
            images, labels = torch.cat([stored.images, images]), torch.cat([stored.labels, labels])
        images, labels = images.repeat_interleave(n_views, 0), labels.repeat_interleave(n_views, 0)
        views = self.transform.distort(images, rng, _LEAST_AREA, _GREY_SHARE)
        logits = self.forward_pass(views, labels, bn_repeats=0).logits
        contrasts = [supervised_contrast(logits[:, head], labels, settings.simclr_temp) for head in heads]
        terms = {"contrast": settings.lambd * torch.stack(contrasts).mean()}
        if stored and settings.dp_weight:
            of_stored = logits[: len(stored.labels) * n_views]
            errors = [
                similarity_error(of_stored[view::n_views, head], stored.logits[:, head])
                for head in heads
                for view in range(n_views)
            ]
            terms["similarity"] = settings.dp_weight * torch.stack(errors).mean()
        return terms
