"""Steers the MPICH that is installed with Ecotone round a fault that hangs a job between hosts.

MPICH 5.0.1 and 5.0.2 over UCX never complete a receive from any source on another host, which PETSc needs. Over OFI
they do. The choice is made when MPI starts, which a script may do before it imports Ecotone. So this module stands
outside the package and imports nothing of it, and ecotone_mpi.pth runs it in any Python that an MPI launcher starts.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

TRANSPORT = "MPIR_CVAR_CH4_NETMOD"
_SITE_SETTINGS = Path("/etc/mpich.conf")


def choose_transport() -> None:
    """A site's own MPI is left alone, and so is any choice that the user or the site has made."""
    if _may_span_hosts() and _has_packaged_mpich() and not _is_chosen():
        os.environ[TRANSPORT] = "ofi"


def _may_span_hosts() -> bool:
    """Every rank of a job comes to the same answer."""
    if not any(name.startswith("PMI") for name in os.environ):
        return False
    pretends = any(name.endswith(("_NOLOCAL", "_NO_LOCAL", "_CLIQUES")) for name in os.environ)
    return pretends or os.environ.get("MPI_LOCALNRANKS", "unknown") != os.environ.get("PMI_SIZE")


def _has_packaged_mpich() -> bool:
    """conda-forge's or PyPI's. conda's `external` builds only stand in for a site's own."""
    from_conda = (each for each in Path(sys.base_prefix).glob("conda-meta/mpich-5.*") if "external" not in each.name)
    from_pypi = (each for folder in sys.path for each in Path(folder).glob("mpich-5.*.dist-info"))
    return any(from_conda) or any(from_pypi)


def _is_chosen() -> bool:
    """MPICH reads its variables under several prefixes, and mpi4py can be told to load another library."""
    if any(name.endswith("_CH4_NETMOD") or name == "MPI4PY_LIBMPI" for name in os.environ):
        return True
    with suppress(OSError):
        return b"CH4_NETMOD" in _SITE_SETTINGS.read_bytes()
    return False
