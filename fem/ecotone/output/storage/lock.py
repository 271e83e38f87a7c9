"""Keeps two runs out of one folder, and never outlives a killed run."""

import errno
import fcntl
import json
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

_SECONDS_BETWEEN_BEATS = 1.0
# Long enough for a shared file system to show a beat, and for a solver that holds up the thread to return.
SECONDS_OF_SILENCE = 60.0


class Lock:
    """Raises BlockingIOError if another run holds the folder.

    The system drops a `flock` when its process dies. Some clusters' file systems have none: there a file names the
    owner, which keeps touching it, so that it is stale if that process is gone or the touching has stopped.
    """

    def __init__(self, folder: Path) -> None:
        self._file, self._owner = (folder / ".ecotone.lock").open("ab"), folder / ".ecotone.owner"
        self._released = threading.Event()
        self._beating: threading.Thread | None = None
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self._file.close()
            if error.errno in (errno.EWOULDBLOCK, errno.EACCES):
                raise BlockingIOError from None
            self._claim()

    def release(self) -> None:
        self._file.close()
        self._released.set()
        if self._beating:
            self._beating.join()
            with suppress(OSError):
                self._owner.unlink()

    def _claim(self) -> None:
        with suppress(FileNotFoundError):
            if self._owner_lives():
                raise BlockingIOError
            self._owner.unlink()
        try:
            with self._owner.open("x", encoding="utf-8") as file:
                json.dump([socket.gethostname(), os.getpid(), psutil.Process().create_time()], file)
        except FileExistsError:
            raise BlockingIOError from None
        self._beating = threading.Thread(target=self._beat, daemon=True)
        self._beating.start()

    def _beat(self) -> None:
        while not self._released.wait(_SECONDS_BETWEEN_BEATS):
            with suppress(OSError):
                os.utime(self._owner)

    def _owner_lives(self) -> bool:
        with suppress(ValueError, TypeError):
            host, number, started = json.loads(self._owner.read_bytes())
            if host == socket.gethostname():
                try:
                    process = psutil.Process(number)
                    # Process numbers are used again, and times of starting are known only to the second.
                    return abs(process.create_time() - started) < 2 and process.status() != psutil.STATUS_ZOMBIE
                except psutil.Error:
                    return False
        last = self._owner.stat().st_mtime
        deadline = min(last, time.time()) + SECONDS_OF_SILENCE
        while time.time() < deadline:
            time.sleep(_SECONDS_BETWEEN_BEATS / 4)
            with self._owner.open("rb") as file:  # Opening makes NFS look again.
                if os.fstat(file.fileno()).st_mtime != last:
                    return True
        return False
