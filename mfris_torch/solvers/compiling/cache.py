"""Kernels on disk: each is one native library, in a folder that only its owner can write to.

A library's name holds its checksum, so a damaged one is never loaded, and is compiled again.
"""

import atexit
import hashlib
import importlib.util
import os
import platform
import re
import shutil
import sysconfig
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
from filelock import BaseFileLock, FileLock
from torch import Tensor

from mfris_torch.errors import OptionWarning
from mfris_torch.files.atomic import atomic_path
from mfris_torch.solvers.compiling.graphs import Signature

# A compiled step, from contiguous real tensors to real tensors.
Kernel = Callable[..., list[Tensor]]

# Taken on import: a file edited later must not lend its name to a kernel of the code now running.
_SOURCES = [x for x in sorted(Path(__file__).parents[2].rglob("*")) if x.suffix in (".py", ".toml")]
_SOURCE_DIGEST = hashlib.sha256(b"".join(x.read_bytes() for x in _SOURCES)).hexdigest()
_CPU_FACTS = re.compile(
    r"^(?:vendor_id|cpu family|model|model name|flags|Features|CPU \w+)\s*:.*", re.MULTILINE
)


def home() -> Path:
    """The cache: inside the user's `TORCHINDUCTOR_CACHE_DIR`, or else in the user's own cache."""
    chosen = Path(os.environ.get("TORCHINDUCTOR_CACHE_DIR", ""))
    # Torch sets that variable itself, to a predictable folder that all users share.
    shared = chosen.parent == Path(tempfile.gettempdir()) and "torchinductor_" in chosen.name
    if chosen.name and not shared:
        return chosen.absolute() / "mfris"
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "mfris-torch"


def writable_folder() -> Path:
    """The cache if it can be written and trusted, and else a folder for this process alone."""
    with suppress(OSError):
        home().mkdir(0o700, parents=True, exist_ok=True)
    if _is_private(home()) and os.access(home(), os.W_OK):
        return home()
    cause = "cannot be written" if _is_private(home()) else "is missing, or others can write to it"
    message = f"compiled kernels are not kept, because {home()} {cause}"
    warnings.warn(message, OptionWarning, stacklevel=2)
    return _temporary_folder()


def name_of(signature: Signature) -> str:
    """A name that changes with all that the kernel depends on."""
    python = sysconfig.get_config_var("EXT_SUFFIX")
    text = repr((_SOURCE_DIGEST, torch.__version__, python, processor(), signature[1:]))
    return f"{signature.step.__name__}-{_digest(text.encode())}"


@cache
def processor() -> tuple[str, ...]:
    """What `-march=native` depends on: the model and its instruction sets."""
    facts = [platform.machine(), torch.backends.cpu.get_cpu_capability()]
    try:
        return *facts, *sorted(set(_CPU_FACTS.findall(Path("/proc/cpuinfo").read_text())))
    except OSError:
        return *facts, platform.processor(), platform.node()


def claim(folder: Path, name: str) -> BaseFileLock:
    """The lock that a process holds while it compiles this kernel."""
    return FileLock(folder / f"{name}.lock")


def store(folder: Path, name: str, library: bytes) -> None:
    """Keep a library, in place of any damaged ones."""
    for damaged in folder.glob(f"{name}.*.so"):
        damaged.unlink(missing_ok=True)
    with atomic_path(folder / f"{name}.{_digest(library)}.so") as temporary:
        temporary.write_bytes(library)
        temporary.chmod(0o755)


def find(folder: Path, name: str) -> Path | None:
    """The library, if it is there, whole, and can only have been written by its owner."""
    for path in folder.glob(f"{name}.*.so") if _is_private(folder) else ():
        with suppress(OSError):
            if _is_private(path) and path.suffixes[-2] == f".{_digest(path.read_bytes())}":
                return path
    return None


def load(path: Path) -> Kernel:
    """The kernel in a library. Inductor itself takes seconds to import, and is not needed."""
    guards, handles = torch._C._dynamo.guards, torch._C._aoti
    address = guards._torchinductor_pyobject_tensor_data_ptr  # type: ignore[attr-defined]
    os.environ["_TORCHINDUCTOR_PYOBJECT_TENSOR_DATA_PTR"] = str(address)
    name = f"{path.suffixes[-2][1:]}.inductor_entry_cpp"
    specification = importlib.util.spec_from_file_location(name, path)
    assert specification is not None
    entry = importlib.util.module_from_spec(specification).inductor_entry_cpp

    def run(*tensors: Tensor) -> list[Tensor]:
        outputs = entry(handles.unsafe_alloc_void_ptrs_from_tensors(list(tensors)))
        return handles.alloc_tensors_by_stealing_from_void_ptrs(outputs)

    return run


def _is_private(path: Path) -> bool:
    try:
        status = path.stat()
    except OSError:
        return False
    return os.name != "posix" or (status.st_uid in (0, os.getuid()) and not status.st_mode & 0o022)


@cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="mfris-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
