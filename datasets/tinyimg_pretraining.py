"""Tiny ImageNet as one task at 32×32: what the paper's pre-trained networks start on."""

from .seq_tinyimg import SeqTinyImageNet


class TinyImageNetPretraining(SeqTinyImageNet):
    NAME = "tinyimg-pretraining"
    DEFAULTS = {
        "n_tasks": 1,
        "image_size": 32,
        "batch_size": 64,
        "lr_scheduler": "multisteplr",
        "lr_milestones": (20, 30, 40, 45),
        "sched_multistep_lr_gamma": 0.5,
    }
    MEAN, STD = (0.4807, 0.4485, 0.3980), (0.2541, 0.2456, 0.2604)
