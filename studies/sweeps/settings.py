"""The flags of the sweep command itself."""

from dataclasses import dataclass

from ...config.setting import Settings, setting


@dataclass(frozen=True)
class Sweep(Settings):
    TITLE = "sweep"
    out: str | None = setting(None, "folder for the runs; none: <base_path>/results/sweep, or tune")
    dry_run: bool = setting(False, "check the settings, list the runs and estimate their cost; read no data")
    controls: bool = setting(False, "also run each DualHSIC model with its three weights at 0")
    placebos: bool = setting(False, "also run each DualHSIC model with shuffled labels in its HSIC terms")
    jobs: int | None = setting(
        None, "runs at a time; none: --runs_per_gpu on each GPU, or one for each CPU core", minimum=1
    )
    runs_per_gpu: int = setting(1, "runs that share a GPU. --device lists the GPUs; auto: all", minimum=1)


@dataclass(frozen=True)
class SweepOnly(Settings):
    """The flags that `tune` lacks."""

    TITLE = "sweep"
    mammoth: str | None = setting(
        None, "a checkout of Mammoth that trains the runs; other flags are then its own"
    )
    reuse: tuple[str, ...] = setting(
        (), "other sweeps' folders, from which to copy runs that they have finished"
    )
    tally: str | None = setting(None, "with --dry_run, a file in which several sweeps add up their costs")


@dataclass(frozen=True)
class Slurm(Settings):
    TITLE = "Slurm"
    slurm: bool = setting(False, "submit the runs as a job array; --jobs limits how many run at once")
    slurm_partition: str | None = setting(None, "the partition")
    slurm_minutes: int = setting(720, "time limit; a job that reaches it requeues itself", minimum=3)
    slurm_gpus: int = setting(
        1, "GPUs a job; 0 asks for none, and leaves the device open", minimum=0, maximum=1
    )
    slurm_cpus: int = setting(4, "cores a job", minimum=1)
    slurm_mem_gb: int = setting(16, "memory a job", minimum=1)
    slurm_option: tuple[str, ...] = setting((), "further sbatch options, as account=lab qos=long")
    detach: bool = setting(False, "return once the jobs are submitted")
