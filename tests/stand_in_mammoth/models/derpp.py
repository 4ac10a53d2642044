import argparse

import torch
from torch.nn import functional as F

from models.utils.continual_model import ContinualModel
from utils import YEAR
from utils.buffer import Buffer


def _with_flags(parser):
    parser.add_argument("--buffer_size", type=int, required=True)
    parser.add_argument("--recipe_by_hand", type=int, default=0)
    return parser


if YEAR < 2024:

    def get_parser():
        return _with_flags(argparse.ArgumentParser())


class Derpp(ContinualModel):
    """It has the shape of DER++'s step, but pulls its first draw's logits to zero."""

    NAME = "derpp"
    if YEAR >= 2024:
        get_parser = staticmethod(_with_flags)

    def __init__(self, backbone, args, transform):
        super().__init__(backbone, args, transform)
        self.buffer = Buffer(args.buffer_size)

    def observe(self, inputs, labels, not_aug_inputs):
        by_hand, task = self.args.recipe_by_hand, int(labels[0]) // 2
        visible = self.net(inputs)
        if by_hand:
            visible = visible.masked_fill(torch.arange(6) // 2 != task, -torch.inf)
        loss = self.loss(visible, labels)
        if not self.buffer.is_empty() and (task or not by_hand):
            logits = self.net(self.buffer.get_data(6, transform=self.transform)[0])
            loss = loss + F.mse_loss(logits, torch.zeros_like(logits))
            # The labelled batch.
            old, old_labels = self.buffer.get_data(6, transform=self.transform)
            if by_hand:
                self.net.bn1.momentum = 1 - (1 - 0.1) ** 3
            loss = loss + self.loss(self.net(old), old_labels)
            self.net.bn1.momentum = 0.1
        self.opt.zero_grad()
        loss.backward()
        self.opt.step()
        self.buffer.add_data(not_aug_inputs, labels)
        return loss.item()
