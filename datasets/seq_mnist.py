"""Split MNIST (LeCun, Cortes and Burges): 5 tasks of 2 digits, as in Buzzega et al. (2020)."""

from .utils.mnist import Mnist


class SeqMnist(Mnist):
    NAME = "seq-mnist"
    DEFAULTS = {"n_tasks": 5, "batch_size": 10, "lr": 0.03}
