"""Writing a file so that it is either whole or as it was, and reading tensors back."""

import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from torchslm._version import __version__

PARTIAL = ".partial-"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which becomes `path` if the block succeeds."""
    temporary = path.with_name(f"{PARTIAL}{os.getpid()}-{path.name}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def save_tensors(path: Path, value: Any) -> None:
    # By way of memory, since `torch.save` hides a full disk behind an error of its own.
    buffer = io.BytesIO()
    torch.save(value, buffer)
    with replacing(path) as partial:
        partial.write_bytes(buffer.getbuffer())


def load_tensors(path: str | os.PathLike[str]) -> Any:
    """What `save_tensors` wrote, on the CPU. No code in the file is run."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path}: no such file")
    try:
        # Torch writes checksums, but does not read them.
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
        return torch.load(path, "cpu", weights_only=True)
    # The reader raises all kinds of errors, and its advice is to turn its safety off.
    except Exception:
        raise ValueError(f"{path}: is damaged, or holds more than tensors and numbers") from None


def save_versioned(path: Path, kind: str, version: int, fields: dict[str, Any]) -> None:
    """Write `fields` under a header that names their format, `kind`, and its `version`."""
    header = {"format": kind, "format_version": version, "written_by": __version__}
    save_tensors(path, header | fields)


def load_versioned(
    path: str | os.PathLike[str], kind: str, newest: int, otherwise: str
) -> dict[str, Any]:
    """What `save_versioned` wrote, up to version `newest`. Any other file is said `otherwise`."""
    stored = load_tensors(path)
    if not isinstance(stored, dict) or stored.get("format") != kind:
        raise ValueError(f"{path}: {otherwise}")
    if stored.get("format_version") not in range(1, newest + 1):
        raise ValueError(
            f"{path}: has format version {stored.get('format_version')}, and this release reads "
            f"versions up to {newest}; upgrade torchslm"
        )
    return stored
