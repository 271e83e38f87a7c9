"""Two make-believe hosts, `a` and `b`: network namespaces that a virtual cable joins, and that reach nothing else.

Each has its own name and shared memory. Both see the folder `shared`, and each has a different disk at `local`.
"""

import contextlib
import os
import shlex
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from commands import PATIENCE, environment, mpirun, wait_until

ADDRESSES = {"a": "10.77.0.1", "b": "10.77.0.2"}
# In place of ssh, it takes [-x] HOST and words for a shell.
LOGIN = """#!/bin/sh
[ "$1" = -x ] && shift
host=$1; shift
exec ip netns exec "$NAMESPACES-$host" unshare --uts --ipc --mount sh -ec '
    hostname "$0"
    mount --bind "$HOSTS_FOLDER/hosts" /etc/hosts
    mount --bind "$HOSTS_FOLDER/$0" "$HOSTS_FOLDER/local"
    mount -t tmpfs none /dev/shm
    cd "$HOSTS_FOLDER/shared"
    eval "exec $*"' "$host" "$@"
"""


@dataclass
class Hosts:
    folder: Path
    name: str

    @contextlib.contextmanager
    def started(self, *arguments, **variables):
        """Python with these arguments, on one rank of each host."""
        login = str(self.folder / "login")
        launcher = [mpirun(), "-launcher", "ssh", "-launcher-exec", login, "-hosts", "a,b", "-n", "2"]
        command = shlex.join([*launcher, sys.executable, *map(str, arguments)])
        # One kernel would otherwise offer shared memory.
        wire = {"UCX_TLS": "tcp,self", "FI_PROVIDER": "tcp", "NAMESPACES": self.name, "HOSTS_FOLDER": self.folder}
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen([login, "a", command], env=environment(**wire | variables), text=True, **streams) as job:
            try:
                yield job
            finally:
                for number in self.processes():
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(number, signal.SIGKILL)

    def ecotone(self, *arguments, timeout=PATIENCE, **variables):
        with self.started("-m", "ecotone", *arguments, **variables) as job:
            stdout, stderr = job.communicate(timeout=timeout)
        return subprocess.CompletedProcess(job.args, job.returncode, stdout, stderr)

    def processes(self):
        return [int(number) for host in ADDRESSES for number in _ip("netns", "pids", f"{self.name}-{host}").split()]


@contextlib.contextmanager
def two_hosts(folder):
    """Skips the test where namespaces may not be made."""
    hosts = Hosts(folder, f"ecotone{os.getpid()}")
    for name in ("shared", "local", *ADDRESSES):
        (folder / name).mkdir()
    (folder / "hosts").write_text("127.0.0.1 localhost\n" + "".join(f"{at} {host}\n" for host, at in ADDRESSES.items()))
    (folder / "login").write_text(LOGIN)
    (folder / "login").chmod(0o755)
    a, b = (f"{hosts.name}-{host}" for host in ADDRESSES)
    with contextlib.ExitStack() as undo:
        try:
            for namespace in (a, b):
                _ip("netns", "add", namespace)
                undo.callback(_ip, "netns", "delete", namespace)
            _ip("-n", a, "link", "add", "eth0", "type", "veth", "peer", "name", "eth0", "netns", b)
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("Network namespaces need root and iproute2.")
        for namespace, address in zip((a, b), ADDRESSES.values(), strict=True):
            _ip("-n", namespace, "address", "add", f"{address}/24", "dev", "eth0")
            _ip("-n", namespace, "link", "set", "eth0", "up")
            _ip("-n", namespace, "link", "set", "lo", "up")
        wait_until(lambda: all("state UP" in _ip("-n", namespace, "link", "show", "eth0") for namespace in (a, b)))
        yield hosts


def _ip(*arguments):
    return subprocess.run(["ip", *arguments], capture_output=True, text=True, check=True, timeout=PATIENCE).stdout
