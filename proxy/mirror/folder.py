"""The folder of ``--state-dir``: its lock, its files, and the one thread that writes them."""

import asyncio
import contextlib
import fcntl
import hashlib
import logging
import os
import re
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import BinaryIO, Protocol

from ...cache.saved import Tree, Unusable, Write, write_tree
from ...kernels.memory import Budget
from ..startup import StartupError
from ..waiting import cancel, stop_if_cancelled

CHECK_SECONDS = 1.0
_OWN_FILE = re.compile(r"([0-9a-f]{32})\.(?:place|[0-9a-f]{16}\.(?:cache|new))")
_PAUSE = 4  # In the background it rests this many times as long as it works, so that searches keep their cores.
_SYNC_BYTES = 16 << 20  # A disk with a long queue would hold up mongod's journal too.

log = logging.getLogger(__name__)


class Abandoned(Exception):
    """What was being written is no longer wanted."""


class Saves(Protocol):
    stem: str  # Of the names of its files.

    async def save(self, is_last: bool) -> None:
        """Whatever is due."""

    def discard(self) -> None: ...


def stem_of(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:32]


def new_name(stem: str, suffix: str) -> str:
    return f"{stem}.{secrets.token_hex(8)}.{suffix}"


class StateFolder:
    def __init__(self, path: Path, budget: Budget) -> None:
        """Raises StartupError."""
        self.path = path
        self.users: set[Saves] = set()
        self.is_ours = False  # No other proxy has the lock, and this one has not stopped.
        self.is_open = asyncio.Event()  # Every cache that is known at the start has claimed its files.
        self._is_complete = self._is_hurried = False
        self._thread = ThreadPoolExecutor(1, "saver", budget.govern_this_thread)
        self._saving: asyncio.Task[None] | None = None
        self._stopping = asyncio.Event()
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = os.open(path / "lock", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            self._try_lock()
        except OSError as error:
            problem = f"--state-dir must be a folder that the proxy can write to: {error.strerror}."
            raise StartupError(problem) from error
        if not self.is_ours:
            log.warning("Another proxy is using --state-dir %s. This one loads its caches, and saves them later", path)

    def open(self, is_complete: bool) -> None:
        """Once it ``is_complete``, files that no cache has claimed are those of dropped ones."""
        self._is_complete = is_complete
        self.is_open.set()
        self._sweep()
        self._saving = self._saving or asyncio.create_task(self._save_forever())

    async def close(self) -> None:
        """Save what has changed. After that, nothing touches the files."""
        self._is_hurried = True
        self._stopping.set()
        try:
            if self._saving:
                await asyncio.shield(self._saving)
        finally:
            self.is_ours = False
            if self._saving:
                cancel(self._saving)
            self._thread.shutdown()
            os.close(self._lock)

    def discard_all(self) -> None:
        for user in self.users:
            user.discard()
        self._remove_where(lambda _: True)

    @contextlib.contextmanager
    def reading(self, name: str) -> Iterator[BinaryIO]:
        """Raises OSError or Unusable."""
        with open(self.path / name, "rb", opener=lambda path, flags: os.open(path, flags | os.O_NONBLOCK)) as file:
            if os.fstat(file.fileno()).st_uid != os.geteuid():
                raise Unusable("its file belongs to another user")
            yield file

    async def write(self, name: str, save: Callable[[Write], None], stop: threading.Event) -> None:
        """A new file. Raises OSError or Abandoned, and then leaves none."""
        self._check(stop)
        descriptor = os.open(self.path / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)

        def run() -> None:
            with open(descriptor, "wb") as file:
                save(lambda tree, may_rest: self._write(file, tree, may_rest, stop))

        try:
            await asyncio.shield(asyncio.get_running_loop().run_in_executor(self._thread, run))
            self._check(stop)
        except BaseException:
            self._remove(name)
            raise

    async def replace(self, name: str, tree: Tree, stop: threading.Event) -> None:
        """All at once. Raises OSError or Abandoned."""
        await self.write(new := new_name(name.partition(".")[0], "new"), lambda write: write(tree, False), stop)
        (self.path / new).replace(self.path / name)

    def remove(self, prefix: str, keeping: tuple[str, ...] = ()) -> None:
        self._remove_where(lambda name: name.startswith(prefix) and name not in keeping)

    def _write(self, file: BinaryIO, tree: Tree, may_rest: bool, stop: threading.Event) -> None:
        synced, resumed = 0, time.perf_counter()

        def after_chunk() -> None:
            nonlocal synced, resumed
            self._check(stop)
            if may_rest and not self._is_hurried:
                time.sleep(_PAUSE * min(time.perf_counter() - resumed, 0.01))
                if file.tell() > synced + _SYNC_BYTES:
                    synced = file.tell()
                    os.fsync(file.fileno())
            resumed = time.perf_counter()

        write_tree(file, tree, after_chunk)
        file.flush()
        os.fsync(file.fileno())

    def _check(self, stop: threading.Event) -> None:
        if stop.is_set() or not self.is_ours:
            raise Abandoned

    async def _save_forever(self) -> None:
        is_last = False
        while not is_last:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), CHECK_SECONDS)
            is_last = self._stopping.is_set()
            if not self.is_ours and self._try_lock():
                log.info("The other proxy has left --state-dir, so this one saves its caches there now")
                self._sweep()
            for user in list(self.users) if self.is_ours else ():
                stop_if_cancelled()
                await user.save(is_last)

    def _try_lock(self) -> bool:
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.is_ours = True
        return self.is_ours

    def _sweep(self) -> None:
        claimed = {user.stem for user in self.users}
        if self._is_complete:
            self._remove_where(lambda name: name.partition(".")[0] not in claimed)

    def _remove_where(self, is_unwanted: Callable[[str], bool]) -> None:
        with contextlib.suppress(OSError):
            for name in os.listdir(self.path) if self.is_ours else ():
                if _OWN_FILE.fullmatch(name) and is_unwanted(name):
                    self._remove(name)

    def _remove(self, name: str) -> None:
        """The name goes at once. Freeing a large file's blocks is slow, and falls to whoever closes it last."""
        try:
            with contextlib.ExitStack() as held:
                with contextlib.suppress(OSError):
                    descriptor = os.open(self.path / name, os.O_RDONLY | os.O_NONBLOCK)
                    held.callback(threading.Thread(target=os.close, args=[descriptor], name="closer").start)
                (self.path / name).unlink(missing_ok=True)
        except OSError as error:
            log.error("Cannot remove %s: %s. Remove it before the next start", self.path / name, error.strerror)
