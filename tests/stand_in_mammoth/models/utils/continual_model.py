import torch
from torch import nn
from torch.nn import functional as F
from utils.magic import call_keeping_variables

from utils import YEAR


class ContinualModel(nn.Module):
    COMPATIBILITY = ["class-il", "domain-il"]
    logged = ()

    def __init__(self, backbone, args, transform):
        super().__init__()
        self.net, self.loss, self.args, self.transform = backbone, F.cross_entropy, args, transform
        self.opt = torch.optim.SGD(backbone.parameters(), args.lr)
        self.n_ended = 0

    if YEAR < 2024:
        current_task = 0  # as in a fork that never counts
    else:
        current_task = property(lambda self: self.n_ended)

        def begin_task(self, dataset):
            self.n_past_classes, self.n_seen_classes = 2 * self.n_ended, 2 * self.n_ended + 2

        def end_task(self, dataset):
            self.n_ended += 1

    def meta_observe(self, *batch):
        loss, variables = call_keeping_variables(self.observe, *batch)
        self.autolog_wandb(variables)
        return loss

    def autolog_wandb(self, variables):
        self.logged = [name for name in variables if name.startswith("loss")]
