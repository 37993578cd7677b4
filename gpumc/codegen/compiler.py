"""Finds a C++ compiler, and keeps what it builds in a private cache."""

import atexit
import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from gpumc.errors import BackendError

# Never -ffast-math: it would drop the NaN tests and the rounding tricks.
FLAGS = (
    *("-std=c++17", "-O2", "-ftree-vectorize", "-ffp-contract=fast", "-fno-math-errno"),
    *("-fno-strict-aliasing", "-fno-exceptions", "-fPIC", "-shared", "-w"),
)
# GCC's search for aliases takes time with the square of a function's length, and finds none here.
QUICK_GCC = (
    *("--param=sccvn-max-alias-queries-per-access=20", "--param=ipa-max-aa-steps=100"),
    *("--param=dse-max-alias-queries-per-store=8", "-fstack-reuse=none"),
)
LONG_SOURCE = 800  # statements of a rendered program
CURE = "install g++ or clang++, or name a compiler in GPUMC_CXX"
_CHECKSUM = 32  # bytes, appended to a library so that damage is seen before it is loaded


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]
    macros: str  # predefined ones, which hold its version and the CPU's features

    def macro(self, name: str) -> str | None:
        found = (line.split(maxsplit=2) for line in self.macros.splitlines())
        return next((words[-1].strip('"') for words in found if words[1:2] == [name]), None)

    def load(self, source: str) -> ctypes.CDLL:
        key = hashlib.sha256(repr((self, FLAGS, source)).encode()).hexdigest()
        try:
            return self._load_from(cache_folder(), key, source)
        except OSError:  # a full disk, or one that forbids execution
            try:
                return self._load_from(_temporary_folder(), key, source)
            except OSError as error:
                raise BackendError(
                    f"the cpu back end cannot keep a kernel ({error}); set GPUMC_CACHE to a "
                    "folder that is writable and allows execution"
                ) from error

    def _load_from(self, folder: Path, key: str, source: str) -> ctypes.CDLL:
        target = folder / f"{key}.so"
        if not _intact(target):
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                built = Path(scratch, "kernel.so")
                long = source.count("\n    auto v") > LONG_SOURCE and not self.macro("__clang__")
                flags = *FLAGS, *QUICK_GCC * (long and int(self.macro("__GNUC__") or 0) >= 10)
                _invoke((*self.command, *flags, "-x", "c++", "-", "-o", str(built)), source)
                content = built.read_bytes()
                built.write_bytes(content + hashlib.sha256(content).digest())
                built.replace(target)
        return ctypes.CDLL(str(target))


def _intact(path: Path) -> bool:
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return False
    return hashlib.sha256(content[:-_CHECKSUM]).digest() == content[-_CHECKSUM:]


def _invoke(command: tuple[str, ...], source: str) -> str:
    try:
        done = subprocess.run(command, input=source, capture_output=True, text=True, check=False)
    except OSError as error:
        raise BackendError(f"cannot run {command[0]} ({error}); {CURE}") from error
    if done.returncode:
        raise BackendError(f"{command[0]} failed; {CURE}\n{done.stderr.strip()[:2000]}")
    return done.stdout


def find_compiler() -> Compiler:
    """GPUMC_CXX, which may hold flags such as -march, or else the first that works."""
    named = shlex.split(os.environ.get("GPUMC_CXX", ""))
    commands = [named] if named else [[c] for c in ("g++", "clang++", "c++") if shutil.which(c)]
    problem = BackendError(f"no C++ compiler is on the path; {CURE}")
    native = (
        "-march=native" if platform.machine().lower() in ("x86_64", "amd64") else "-mcpu=native"
    )
    for command in commands:
        tuned = any(flag.startswith(("-march", "-mcpu")) for flag in command)
        for flags in [()] if tuned else [(native,), ()]:
            try:
                macros = _invoke((*command, *flags, "-dM", "-E", "-x", "c++", "-"), "")
                return Compiler((*command, *flags), "\n".join(sorted(macros.splitlines())))
            except BackendError as error:
                problem = error
    raise problem


@functools.cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="gpumc-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def cache_folder() -> Path:
    """Code is loaded from it, so a folder that others can write to is never used."""
    with contextlib.suppress(OSError, RuntimeError, AttributeError):
        named = os.environ.get("GPUMC_CACHE")
        home = None if named else os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(named or Path(home or "", "gpumc")).absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return _temporary_folder()
