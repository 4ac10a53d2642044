"""Weights & Biases. Whatever goes wrong there, training goes on."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..config.config import Config
from ..config.general import Optimisation, Output
from ..utils.system.console import warn
from .storage.position import Position

_INIT_TIMEOUT_SECONDS = 20


def agent_run_id() -> str | None:
    """The run that a sweep agent has made for this process, if one started it."""
    return os.environ.get("WANDB_RUN_ID") if os.environ.get("WANDB_SWEEP_ID") else None


def agent_settings() -> dict[str, str]:
    """Under an agent, logging is on. As settings, these also let the run be resumed without the agent."""
    if not os.environ.get("WANDB_SWEEP_ID"):
        return {}
    entity = {"wandb_entity": os.environ["WANDB_ENTITY"]} if os.environ.get("WANDB_ENTITY") else {}
    return {"wandb_project": os.environ.get("WANDB_PROJECT") or "uncategorized", **entity}


def logs_to_wandb(config: Config) -> bool:
    return bool(config.of(Output).wandb_project) and not config.of(Optimisation).debug_mode


def _prefixed(logged: Mapping[str, Any]) -> dict[str, Any]:
    return {f"logged/{name}": value for name, value in logged.items()}


class WandbLogger:
    """Does nothing without `--wandb_project`. A resumed run has the same `run_id`, and so continues."""

    def __init__(self, config: Config, folder: Path, run_id: str) -> None:
        self._run: Any = None
        output = config.of(Output)
        if not logs_to_wandb(config):
            return
        with self._guarded():
            import wandb

            options: dict[str, Any] = {
                "project": output.wandb_project,
                "entity": output.wandb_entity,
                "name": output.wandb_name or folder.name,
                "notes": output.notes,
                "id": run_id,
                "resume": "allow",
                "dir": str(folder),
                "config": config.to_json(),
                "allow_val_change": True,
                # No finish_timeout: W&B marks a run as crashed if its upload takes longer than that.
                "settings": wandb.Settings(init_timeout=_INIT_TIMEOUT_SECONDS, console="off"),
            }
            if agent_run_id():  # the agent has chosen these, and the client would object to ours
                options = {
                    name: value for name, value in options.items() if name not in ("project", "entity", "id")
                }
            try:
                self._run = wandb.init(**options)
            except Exception as error:
                warn(f"cannot reach W&B ({error}). Logging offline; upload later with `wandb sync`.")
                wandb.teardown()  # or the failed attempt would keep holding the run's id
                self._run = wandb.init(**options, mode="offline")
            # Our own axis, because W&B drops rows whose step repeats, as it does after a crash.
            self._run.define_metric("*", step_metric="total_steps")

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            warn(f"W&B failed ({error}). Training goes on without it.")
            self._run = None

    def log_epoch(self, record: Mapping[str, Any]) -> None:
        """`record` is the epoch's line of losses.jsonl."""
        values = {name: record[name] for name in ("task", "epoch", "total_steps", "lr")}
        values |= {f"loss/{name}": value for name, value in record["terms"].items()}
        self._log(values | _prefixed(record.get("logged", {})))

    def log_values(self, position: Position, logged: Mapping[str, float | None]) -> None:
        self._log({"total_steps": position.total_steps, **_prefixed(logged)})

    def log_task(self, position: Position, figures: Mapping[str, Mapping[str, Any]]) -> None:
        values = {"total_steps": position.total_steps, "task": position.task + 1}
        for kind, own in figures.items():
            values |= {f"{kind}/{name}": value for name, value in own.items() if name != "matrix"}
        self._log(values)

    def _log(self, values: Mapping[str, Any]) -> None:
        if self._run:
            with self._guarded():
                self._run.log({name: value for name, value in values.items() if value is not None})

    def __enter__(self) -> "WandbLogger":
        return self

    def __exit__(self, error_type: type | None, *details: object) -> None:
        if self._run:
            with self._guarded():
                self._run.finish(exit_code=1 if error_type else 0)
