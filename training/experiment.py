"""One run, from its settings to its result."""

import contextlib
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from ..config.general import Hardware, Output
from ..datasets.utils.tasks import ImageSet, Tasks
from ..models.utils.cuda_graphs import log_eager_reason
from ..utils import on_demand
from ..utils.errors import Diverged, Interrupted, RunError
from ..utils.seeding import random_state, seed_torch, torch_seed
from ..utils.system import console
from ..utils.system.files import write_json
from ..utils.system.hardware import choose_device, torch_configured
from . import cautions, resuming
from .building.execution import configure_executor, find_capture_obstacle, requests_cuda_graphs
from .building.model import build_model, place
from .building.plugin_code import get_code_digests
from .cost import cost
from .evaluation import Evaluator
from .figures import final_figures, matrix_figures
from .loop import Hooks, Trainer
from .losses import numbers
from .optimisation import Optimiser
from .overview import announcement, omissions, overview
from .plan import n_tasks_at_end, task_spans
from .precision import choose_precision
from .prerequisites import require_installed
from .provenance import describe_run
from .signals import StopRequest
from .start import Start, start_of
from .state import training_state
from .storage import checkpoint, run_files, run_folder
from .storage.calibration import Calibration, Calibrations, calibrate
from .storage.position import Position
from .storage.saved_run import SavedRun
from .summary import task_summary
from .wandb_logger import WandbLogger, agent_settings


def run(**settings: Any) -> dict[str, Any]:
    """Train a model, as `python main.py` does.

    Args:
        **settings: The flags, without their dashes. A value may be text, as on the command line.

    Returns:
        What the run's result.json holds.

    Raises:
        UserError: A setting or the data is wrong. Training has not begun.
        RunError: The run cannot go on, as when it has diverged.

    Example:
        result = dualhsic.run(model="derpp_dualhsic", dataset="seq-digits", buffer_size=200)
        print(result["class_il"]["accuracy"])
    """
    start = start_of(agent_settings() | settings)
    config = start.config
    require_installed(config)
    output, hardware = config.of(Output), config.of(Hardware)
    device = choose_device(hardware.device)
    with console.quiet(output.non_verbose), torch_configured(device, hardware):
        experiment = new_run(start, start.load_tasks(), device)
        del start  # its checkpoint may take much memory
        experiment.introduce()
        folder = Path(output.run_dir).expanduser() if output.run_dir else run_folder.new_folder(config)
        with run_files.claimed(folder):
            return experiment.execute(folder)


def new_run(start: Start, tasks: Tasks, device: torch.device) -> "Run":
    """A run that keeps a record of its images can do more with them."""
    kind = on_demand.load("run", "with a record") if "record" in tasks.problem.extras else Run
    return kind(start, tasks, device)


class Run:
    """Builds the model, has a `Trainer` train it, and evaluates and saves it on the way."""

    def __init__(self, start: Start, tasks: Tasks, device: torch.device) -> None:
        """Everything that can be checked without a run folder is checked here."""
        self._modules_at_start = set(sys.modules)
        self.config = start.config
        self.output = self.config.of(Output)
        self.tasks = tasks
        self.continued = start.continued
        precision = choose_precision(self.config, device, self.continued)
        self.model = build_model(self.config, tasks.problem)
        cautions.check_model(self.model, tasks, is_new=not self.continued)
        self.evaluator = self.make_evaluator()
        self.description = describe_run(self.config, tasks, precision, self.evaluator.description())
        self.description.update(start.load_weights(self.model))
        place(self.model, precision)
        configure_executor(self.model)
        self.optimiser = Optimiser(self.model)
        self.position = Position(task=tasks.problem.own_tasks.start)
        self.calibration = Calibration()
        self._is_arithmetic_counted = True

    def introduce(self) -> None:
        """Say what was understood of the data, and warn of what the user probably does not want."""
        for line in overview(self.tasks, self.config):
            console.say(line)
        if not self.continued:  # a run that has begun cannot change its precision
            for line in cautions.speed_advice(self.config, self.model.device):
                console.say(line)
        obstacle = requests_cuda_graphs(self.model) and find_capture_obstacle(self.model)
        if obstacle and any(map(self.model.takes_steps, self.tasks.problem.own_tasks)):
            log_eager_reason(obstacle)
        for warning in (
            *omissions(self.tasks),
            *self.evaluator.cautions(),
            *cautions.before_training(self.model, self.tasks),
        ):
            console.warn(warning)

    def execute(self, folder: Path) -> dict[str, Any]:
        """Train in `folder`, whose lock the caller holds, and return the result."""
        self.folder = folder
        self.description["config"]["run_dir"] = str(folder)
        seed_torch(self.model.device, torch_seed(self.model.seed, "dropout"))
        result = resuming.finished_result(folder, self.config, self.description)
        if result:
            console.say(f"The run in {folder} has finished already.")
            return result
        self._resume()
        run_folder.begin(folder, self.description, self.position.epochs)
        for line in announcement(self.model, folder):
            console.say(line)

        self.wandb = WandbLogger(self.config, folder, self.description["run_id"])
        hooks = Hooks(self._after_step, self._after_epoch, self._after_task, self._save)
        with self.wandb, self._explaining_failures(), StopRequest() as stop:
            Trainer(self.optimiser, self.tasks, self.position, hooks, stop).train()
            return self.finish()

    def _resume(self) -> None:
        """Go on from the newest checkpoint, if there is one."""
        earlier = run_folder.read_description(self.folder)
        if earlier:
            self.description["run_id"] = earlier["run_id"]
        saved = resuming.newest_checkpoint(self.folder, self.continued)
        self.continued = None
        if saved:
            resuming.restore(saved, earlier, self.optimiser, self.tasks, self.description)
            self.position = saved.position
            self.calibration = saved.calibration
            self._is_arithmetic_counted = bool(saved.arithmetic)

    def _after_step(self) -> None:
        every = self.evaluator.settings.eval_every
        if every and self.evaluator.sizes and self.position.total_steps % every == 0:
            self.evaluator.within_task(self.position)

    def _after_epoch(self, record: dict[str, Any]) -> None:
        run_folder.append_losses(self.folder, record)
        self.wandb.log_epoch(record)

    def _after_task(self) -> None:
        model, position = self.model, self.position
        n_tasks = task_spans(model)[position.task].stop
        with model.arithmetic.paused():
            calibrations = Calibrations()
            # Only a model that the user gets needs its probabilities fitted.
            if n_tasks == n_tasks_at_end(model) or self.output.savecheck == "task":
                calibrations = calibrate(model, self.tasks, n_tasks, self.more_learnt_images())
            self.calibration = calibrations.for_use
            if self.evaluator.sizes:
                self.evaluator.after_task(position, calibrations.for_figures.scales)
                console.say(task_summary(model, position))
                self.wandb.log_task(
                    position, matrix_figures(model.problem, position.class_il, position.task_il)
                )
        self._log_task_end()

    def _log_task_end(self) -> None:
        """What the model has logged since the task's last step joins the line of its last epoch."""
        logged = self.model.take_logged()
        if logged:
            self.position.add_to_last_epoch(dict(zip(logged, numbers(list(logged.values())), strict=True)))
            run_folder.rewrite_losses(self.folder, self.position.epochs)
            self.wandb.log_values(
                self.position, {name: self.position.epochs[-1]["logged"][name] for name in logged}
            )

    def _record_late_imports(self) -> None:
        """A plugin may import further files of its own while it trains."""
        code = get_code_digests(self.config, sys.modules.keys() - self._modules_at_start)
        if not code.keys() <= self.description["code"].keys():
            self.description["code"] = code | self.description["code"]
            write_json(self.folder / run_files.DESCRIPTION, self.description)

    def _save(self) -> None:
        self._record_late_imports()
        if self.output.savecheck == "never":
            return
        position = self.position
        is_after_a_task = position.task > 0 and not position.task_begun
        saved = SavedRun(
            self.description,
            self.tasks.problem,
            position,
            finished=position.task == len(task_spans(self.model)),
            model=training_state(self.optimiser),
            arithmetic=asdict(self.model.arithmetic) if self._is_arithmetic_counted else None,
            calibration=self.calibration if is_after_a_task else Calibration(),
            random=random_state(self.model.device),
        )
        if is_after_a_task and self.output.savecheck == "task":
            saved.save(self.folder / checkpoint.task_name(position.task))
        saved.save(self.folder / checkpoint.NAME, keep_old_as=self.folder / checkpoint.PREVIOUS)

    def finish(self) -> dict[str, Any]:
        """Write result.json, which marks the run as finished."""
        result = {
            **self.description,
            "seconds": round(self.position.seconds, 1),
            **final_figures(self.model, self.position, self.evaluator.sizes),
            "cost": cost(self.model, self._is_arithmetic_counted),
        }
        if not (self.folder / checkpoint.NAME).exists():  # --loadcheck of a finished run trains nothing
            self._save()
        for warning in cautions.classes_not_stored(self.model):
            console.warn(warning)
        write_json(self.folder / run_files.RESULT, result)
        (self.folder / checkpoint.PREVIOUS).unlink(missing_ok=True)
        return result

    @contextlib.contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        try:
            yield
        except Interrupted as stopped:
            verb = "Start again" if self.output.savecheck == "never" else "Resume"
            message = f"{stopped} {verb} with:\n  {resuming.resume_command(self.config, self.folder)}"
            raise Interrupted(stopped.signal_number, message) from None
        except Diverged as error:
            write_json(self.folder / run_files.DESCRIPTION, self.description | {"diverged": str(error)})
            raise
        except torch.OutOfMemoryError as error:
            raise RunError(
                f"out of memory on {self.model.device}. Lower --batch_size, or try --amp auto."
            ) from error

    # A subclass may replace these, and `finish`.

    def make_evaluator(self) -> Evaluator:
        return Evaluator(self.model, self.tasks)

    def more_learnt_images(self) -> ImageSet | None:
        """Images that the model has learnt, besides those of this run's tasks."""
        return None
