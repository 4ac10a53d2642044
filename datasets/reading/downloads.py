"""Fetching a benchmark's files. They get their names only once all of one source are whole."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...utils.errors import UserError, first_cause
from ...utils.system import console, hub
from ...utils.system.installed import install_advice

_RETRIES = 2


@dataclass(frozen=True)
class Remote:
    url: str
    checksum: str | None = None
    """As pooch writes it: "md5:..." or "sha256:..."."""
    on_the_hub: tuple[str, str, str] | None = None
    """The repository, the revision, and the path within it."""

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]


def hugging_face(repository: str, revision: str, sha256_by_path: Mapping[str, str | None]) -> list[Remote]:
    """Files of a dataset on the hub, at the commit `revision`. None stands for an unpublished checksum."""
    root = f"{hub.endpoint()}/datasets/{repository}/resolve/{revision}"
    return [
        Remote(f"{root}/{path}", sha256 and f"sha256:{sha256}", (repository, revision, path))
        for path, sha256 in sha256_by_path.items()
    ]


def download(dataset: str, sources: Sequence[Sequence[Remote]], folder: Path) -> None:
    """Put all files of the first source that works into `folder`. The caller holds a lock on it."""
    staging = folder / ".download"  # hidden, so a part of a source is never taken for the dataset
    failures = []
    for files in sources:
        try:
            for remote in files:
                console.say(f"Downloading {remote.url}")
                staging.mkdir(parents=True, exist_ok=True)
                (_take_from_hub if remote.on_the_hub else _fetch)(remote, staging)
        except (OSError, ValueError, ModuleNotFoundError) as error:
            cause = install_advice(error) if isinstance(error, ModuleNotFoundError) else first_cause(error)
            failures.append(f"  {remote.url}: {cause}")
            continue
        for remote in files:
            (staging / remote.name).replace(folder / remote.name)
        shutil.rmtree(staging)
        return
    options = "\nor\n".join("\n".join(f"  {remote.url}" for remote in files) for files in sources)
    raise UserError(
        f"cannot download {dataset}:\n" + "\n".join(failures) + f"\nPut into {folder}\n{options}\n"
        "or name a copy that you have with --data_path."
    )


def _take_from_hub(remote: Remote, folder: Path) -> None:
    """A link to the file in the hub's cache, which takes no space. Only a hard link outlives that cache."""
    assert remote.on_the_hub
    repository, revision, path = remote.on_the_hub
    sha256 = remote.checksum and remote.checksum.removeprefix("sha256:")
    cached, target = hub.fetch(repository, path, "dataset", revision, sha256).resolve(), folder / remote.name
    target.unlink(missing_ok=True)
    try:
        target.hardlink_to(cached)
    except OSError:  # the cache is on another file system
        target.symlink_to(cached)


def _fetch(remote: Remote, folder: Path) -> None:
    import pooch

    pooch.get_logger().setLevel("WARNING")
    files = pooch.Pooch(folder, "", {remote.name: remote.checksum}, {remote.name: remote.url}, _RETRIES)
    files.fetch(remote.name, progressbar=console.interactive())
