import argparse

import torch

from models.utils.continual_model import ContinualModel
from utils import YEAR
from utils.buffer import Buffer


def _with_flags(parser):
    # From 2024 on, `parser` is itself a group.
    parser.add_argument_group("rehearsal").add_argument("--buffer_size", type=int, required=True)
    return parser


if YEAR < 2024:

    def get_parser():
        return _with_flags(argparse.ArgumentParser())


class Er(ContinualModel):
    NAME = "er"
    if YEAR >= 2024:
        get_parser = staticmethod(_with_flags)

    def __init__(self, backbone, args, transform):
        super().__init__(backbone, args, transform)
        self.buffer = Buffer(args.buffer_size)

    def observe(self, inputs, labels, not_aug_inputs):
        all_labels = labels
        if not self.buffer.is_empty():
            old, old_labels = self.buffer.get_data(self.args.minibatch_size, transform=self.transform)
            inputs, all_labels = torch.cat([inputs, old]), torch.cat([labels, old_labels])
        loss_ce = self.loss(self.net(inputs), all_labels)
        self.opt.zero_grad()
        loss_ce.backward()
        self.opt.step()
        self.buffer.add_data(not_aug_inputs, labels)
        return loss_ce.item()
