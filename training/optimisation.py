"""The optimiser and its schedule. The rate is a function of the epoch, so the schedule has no state."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from ..config.general import Optimisation
from ..models.utils.continual_model import ContinualModel
from ..utils.errors import UserError
from .muon import Muon, hidden_weights
from .plan import epochs_of

_WARM_UP, _FLOOR = 0.1, 0.01


def scheduled_rate(settings: Optimisation, epoch: float) -> float:
    if settings.lr_scheduler == "triangle":
        done = epoch / settings.n_epochs
        return settings.lr * min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP))
    if settings.lr_scheduler == "cosine":
        return settings.lr * (1 + math.cos(math.pi * epoch / settings.n_epochs)) / 2
    if settings.lr_scheduler == "restarts":
        if epoch < 1:
            return settings.lr * _WARM_UP
        period = 2 ** int(math.log2(epoch))
        return settings.lr * (_FLOOR + (1 - _FLOOR) * (1 + math.cos(math.pi * (epoch / period - 1))) / 2)
    decays = sum(epoch >= milestone for milestone in settings.lr_milestones)
    return settings.lr * settings.sched_multistep_lr_gamma**decays


class Optimiser:
    """Gives a placed model its `opt`, and sets that optimiser's rate and the weights that it may change."""

    def __init__(self, model: ContinualModel) -> None:
        self.model, self.settings = model, model.config.of(Optimisation)
        trained = ((name, weight) for name, weight in model.net.named_parameters() if weight.requires_grad)
        self._body = {weight for name, weight in trained if not name.startswith("classifier.")}
        self._build(self._groups())

    def restart(self) -> None:
        """Make a new optimiser, without the momentum of the last task."""
        self._require_own_groups()
        self._build(self._groups())

    def _require_own_groups(self) -> None:
        """A group that a hook has added would be lost at the next restart, and by a resumed run."""
        if len(self.model.opt.param_groups) != self._n_groups:
            raise UserError(
                "a group was added to self.opt, which the run builds anew for each task. Register the"
                " parameters in __init__, which has them trained. For a rate of their own, return them from"
                " parameter_groups."
            )

    def _build(self, groups: list[dict[str, Any]]) -> None:
        model, settings = self.model, self.settings
        # A fused step is skipped on the device after an overflow under loss scaling, without a wait.
        options: dict[str, Any] = {
            "weight_decay": settings.optim_wd,
            "fused": model.precision.scales_loss or None,
        }
        if settings.optimizer in ("sgd", "muon"):
            options |= {"momentum": settings.optim_mom, "nesterov": settings.optim_nesterov}
        kinds = {"sgd": torch.optim.SGD, "adam": torch.optim.Adam, "adamw": torch.optim.AdamW, "muon": Muon}
        model.opt = kinds[settings.optimizer](groups, settings.lr, **options)
        if isinstance(model.opt, Muon):
            model.opt.arithmetic, model.opt.in_bf16 = model.arithmetic, model.precision.name == "bf16"
        self._n_groups = len(groups)
        self._start_momentum()

    def _groups_of_the_method(self) -> list[dict[str, Any]]:
        groups, registered = [], set(self.model.parameters())
        for group in self.model.parameter_groups():
            given = group.get("params", ())
            weights = [given] if isinstance(given, torch.Tensor) else list(given)
            if "lr" not in group or not weights or not registered.issuperset(weights):
                raise UserError(
                    'each of parameter_groups needs an "lr", and as "params" some parameters that the model'
                    " has registered, such as those of a submodule."
                )
            groups.append({**group, "params": weights, "share": group["lr"] / self.settings.lr})
        return groups

    def _groups(self) -> list[dict[str, Any]]:
        """They hold frozen weights too, so that the optimiser's state has one form in every task."""
        model, settings = self.model, self.settings
        frozen = self._body if settings.freeze != "none" else ()
        own_groups = self._groups_of_the_method()
        apart = {weight for group in own_groups for weight in group["params"]}
        hidden = hidden_weights(model.net, self._body) if settings.optimizer == "muon" else []
        hidden = [weight for weight in hidden if weight not in apart]
        apart.update(hidden)
        trained = [p for p in model.parameters() if (p.requires_grad or p in frozen) and p not in apart]
        groups: list[dict[str, Any]] = [{"params": trained}]
        if settings.backbone_lr:
            body, share = [p for p in trained if p in self._body], settings.backbone_lr / settings.lr
            groups = [
                {"params": [p for p in trained if p not in self._body]},
                {"params": body, "share": share},
            ]
        groups += own_groups
        if settings.optimizer == "muon":
            groups.append(Muon.group(hidden, settings, model.current_task))
        return groups

    def _start_momentum(self) -> None:
        """The fused kernel would leave the buffers uninitialised if the first step overflowed."""
        optimizer = self.model.opt
        for group in optimizer.param_groups:
            if group.get("fused") and group.get("momentum"):
                for parameter in group["params"]:
                    if optimizer.state[parameter].get("momentum_buffer") is None:
                        optimizer.state[parameter]["momentum_buffer"] = torch.zeros_like(parameter)

    def begin_epoch(self, epoch: int) -> None:
        self._require_own_groups()
        if self.model.is_frozen:
            self.model.net.is_frozen = True
            for weight in self._body:
                weight.requires_grad_(False)
        self.model.train()
        self._set_rate(epoch)

    def begin_step(self, epochs_done: float) -> None:
        """Only the triangle changes the rate within an epoch."""
        if self.settings.lr_scheduler == "triangle":
            self._set_rate(epochs_done)

    def rate_of_epoch(self, epoch: int) -> float:
        """The rate in the middle of that epoch."""
        return self._rate(epoch + 0.5 if self.settings.lr_scheduler == "triangle" else epoch)

    def _rate(self, epoch: float) -> float:
        model = self.model
        if not model.takes_steps(model.current_task):
            return 0.0
        # A longer first task stretches the schedule.
        stretch = epochs_of(model, model.current_task) // self.settings.n_epochs
        return scheduled_rate(self.settings, epoch / stretch) * model.rate_factor()

    def _set_rate(self, epoch: float) -> None:
        """A group's `share` is its rate as a multiple of --lr."""
        self.model.current_lr = self._rate(epoch)
        for group in self.model.opt.param_groups:
            group["lr"] = self.model.current_lr * group.get("share", 1)

    def state(self) -> dict[str, Any]:
        """With the names of each group's weights, since a hook may choose the groups anew for each task."""
        names = {weight: name for name, weight in self.model.named_parameters()}
        return {
            "optimizer": self.model.opt.state_dict(),
            "groups": [list(map(names.get, group["params"])) for group in self.model.opt.param_groups],
            "scaler": self.model.precision.scaler.state_dict(),
        }

    def load_state(self, state: Mapping[str, Any]) -> None:
        """Without names, the groups are those that the model gives for its current task."""
        model = self.model
        if state["groups"] is None:
            self._build(self._groups())
        else:
            # A weight has no name if the end of a task has replaced it. The next task's optimiser drops it.
            named: dict[str, torch.Tensor] = dict(model.named_parameters())
            weights = ([named.get(name, torch.empty(0)) for name in names] for names in state["groups"])
            self._build([{"params": own} for own in weights])
        # Which kernel takes the step depends on today's precision, not on the checkpoint's.
        pairs = zip(state["optimizer"]["param_groups"], model.opt.param_groups, strict=True)
        groups = [saved | {"fused": own["fused"]} if "fused" in own else saved for saved, own in pairs]
        model.opt.load_state_dict(state["optimizer"] | {"param_groups": groups})
        self._start_momentum()
        if state["scaler"]:
            model.precision.scaler.load_state_dict(state["scaler"])
