"""What must be installed for a run. It is checked before any data is read, and before a sweep's first run."""

from ..config.config import Config
from ..config.general import Data
from ..utils.system.installed import require_libraries, require_libraries_of, require_safe_torch
from .wandb_logger import logs_to_wandb


def require_trainers_torch() -> None:
    """A run must be able to open its own checkpoints. The trainer also uses functions of a recent torch."""
    require_safe_torch("dualhsic's own trainer")


def require_installed(config: Config) -> None:
    require_trainers_torch()
    for part in filter(None, config.parts):
        require_libraries_of(part)
    if config.of(Data).augmentation == "strong":
        require_libraries("--augmentation strong", "kornia")
    if logs_to_wandb(config):
        require_libraries("--wandb_project", "wandb")
