"""A place for Numba's compiled kernels when it has none, without which they cannot even be imported."""

import os
import stat
import sys
from pathlib import Path


def ensure_writable() -> None:
    """Numba tries the package, then the user's cache. In a container or a batch job both may be read-only."""
    if sys.platform == "win32" or os.environ.get("NUMBA_CACHE_DIR"):
        return
    if _can_write(Path(__file__).parent / "__pycache__") or _can_write(_user_cache() / "numba"):
        return
    os.environ["NUMBA_CACHE_DIR"] = str(_private_folder())
    if "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()


def _user_cache() -> Path:
    home = os.path.expanduser("~")  # noqa: PTH111 (Path.home raises for a user with no name)
    if sys.platform == "darwin":
        return Path(home, "Library", "Caches")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path(home, ".cache"))


def _can_write(folder: Path) -> bool:
    """Whether files can be made in the folder, or the folder in its nearest parent that exists."""
    folder = folder.absolute()
    existing = next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    return existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)


def _private_folder() -> Path:
    """The cache holds code that is run, so a folder that another user could have filled is never taken."""
    import tempfile

    folder = Path(tempfile.gettempdir(), f"ota-kernels-{os.getuid()}")
    try:
        folder.mkdir(mode=0o700)
    except FileExistsError:
        found = folder.lstat()
        if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
            return Path(tempfile.mkdtemp(prefix="ota-kernels-"))
    return folder
