"""Runs `lipquant ARGUMENTS`, or `-c CODE`, with what Windows lacks hidden from the package.

Other packages are imported first, since on Windows they have their own ways. Paths stay those of this system.
"""

import errno
import fcntl
import os
import runpy
import signal
import struct
import sys
import types

import distributed  # noqa: F401
import matplotlib.figure  # noqa: F401
import scipy.stats  # noqa: F401


def locking(descriptor, action, count):
    """As Windows does: from the file's position, and for this opening of it. A real one would keep readers out."""
    start = os.lseek(descriptor, 0, os.SEEK_CUR)
    assert start > 1000 * os.fstat(descriptor).st_size
    is_writable = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY
    kind = fcntl.F_UNLCK if not action else fcntl.F_WRLCK if is_writable else fcntl.F_RDLCK
    try:
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, struct.pack("hhqqi", kind, os.SEEK_SET, start, count, 0))
    except BlockingIOError:
        raise PermissionError(errno.EACCES, "Permission denied") from None


def replace(source, target, real=os.replace):
    if any(os.path.realpath(f"/proc/self/fd/{k}") == os.path.realpath(target) for k in os.listdir("/proc/self/fd")):
        raise PermissionError(errno.EACCES, "Access is denied")
    real(source, target)


for name in "fork", "register_at_fork", "getsid", "setsid", "setpgrp", "killpg", "geteuid":
    delattr(os, name)
for name in "SIGHUP", "SIGKILL", "pthread_sigmask", "SIG_BLOCK", "SIG_SETMASK":
    delattr(signal, name)
os.replace = replace
os.fsdecode = lambda name: name.decode("utf-8", "surrogatepass") if isinstance(name, bytes) else os.fspath(name)
sys.modules |= {"fcntl": None, "msvcrt": types.SimpleNamespace(locking=locking, LK_UNLCK=0, LK_NBLCK=2)}
sys.platform, real = "win32", sys.platform
import lipquant_dask.platforms  # noqa: E402, F401

sys.platform = real
del sys.modules["msvcrt"]

if sys.argv[1] == "-c":
    exec(sys.argv[2], {"__name__": "__main__"})
else:
    runpy.run_module("lipquant_dask", run_name="__main__")
