"""The three changes to DER++ that the DualHSIC authors' code makes, and their paper does not mention."""

from dataclasses import dataclass

from .setting import Settings, setting

AUTHORS_RECIPE = {
    "use_cl_mask": True,  # the stream's cross-entropy sees only the current task's classes
    "replay_from_task": 2,  # no replay in the first task
    "replay_bn_repeats": 3,  # BatchNorm's statistics count the labelled replay batch three times
}


@dataclass(frozen=True)
class StreamMask(Settings):
    TITLE = "the authors' DER++ recipe (on in derpp_dualhsic)"
    use_cl_mask: bool = setting(
        False, "sgd, er, derpp: the stream's cross-entropy sees its task's logits only"
    )


@dataclass(frozen=True)
class ReplayStart(Settings):
    TITLE = "the authors' DER++ recipe (on in derpp_dualhsic)"
    replay_from_task: int = setting(1, "er, er_ace, derpp: the first task with replay", minimum=1)


@dataclass(frozen=True)
class ReplayBatchNorm(Settings):
    TITLE = "the authors' DER++ recipe (on in derpp_dualhsic)"
    NEEDS_OLD_IMAGES = True
    replay_bn_repeats: int = setting(
        1,
        "er_ace, derpp, xder_rpc: times that BatchNorm's statistics count the labelled replay batch",
        minimum=0,
    )
