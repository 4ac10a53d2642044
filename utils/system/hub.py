"""Published files, through the libraries whose tokens, caches and offline modes users know."""

import os
import re
import time
from pathlib import Path

from ..errors import UserError, first_cause
from .files import compute_sha256

_ATTEMPT_COUNT = 3


def endpoint() -> str:
    return os.environ.get("HF_ENDPOINT", "https://huggingface.co").rstrip("/")


def fetch(
    repository: str, name: str, repo_type: str, revision: str | None = None, sha256: str | None = None
) -> Path:
    """Return the path of a file of the Hugging Face hub, in its cache. Raises OSError with the cause.

    The content is verified against `sha256`, or else against the checksum that the hub has announced.
    A server error or a checksum mismatch is retried.
    """
    from huggingface_hub import hf_hub_download

    for attempt in range(_ATTEMPT_COUNT):
        time.sleep(attempt)
        try:
            path = Path(
                hf_hub_download(repository, name, repo_type=repo_type, revision=revision, endpoint=endpoint())
            )
        except Exception as error:  # of whichever HTTP client this version of the library has
            cause = first_cause(error)
            if getattr(getattr(error, "response", None), "status_code", 0) < 500:
                raise OSError(cause) from error
            continue
        blob = path.parent / path.readlink() if path.is_symlink() else path
        # The cache names a large file after the SHA-256 in the hub's ETag header.
        expected = sha256 or (blob.name if re.fullmatch("[0-9a-f]{64}", blob.name) else None)
        if not expected or compute_sha256(path) == expected:
            return path
        cause = f"the SHA-256 of {name} is not {expected}"
        for corrupt in {path.resolve(), blob, path}:
            corrupt.unlink(missing_ok=True)
    raise OSError(cause)


def fetch_weights(url: str) -> Path:
    """Into torch's own cache. Its loader is not used, because that may run code from the file."""
    import torch

    path = Path(torch.hub.get_dir(), "checkpoints", url.rpartition("/")[2])
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        checksum = re.search(r"-([0-9a-f]{8,})\.", path.name)
        try:
            torch.hub.download_url_to_file(url, str(path), checksum[1] if checksum else None)
        except (OSError, RuntimeError) as error:
            raise UserError(
                f"cannot download {url}: {error}. Fetch it, and name it with --pretrained."
            ) from error
    return path
