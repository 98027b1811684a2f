"""A file that is written is whole, keeps its permissions, and leaves nothing beside it."""

import signal
import subprocess
import sys

import pytest

from kantoropt.files.atomic import replacing

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes and signals")
KILLED = """import signal, sys
from kantoropt.files.atomic import replacing
with replacing(sys.argv[1]) as stream:
    stream.write(b"half")
    signal.raise_signal(signal.SIGTERM)
"""


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_a_replaced_file_keeps_its_mode(tmp_path, mode):
    path = tmp_path / "result"
    path.touch()
    path.chmod(mode)
    with replacing(path) as stream:
        stream.write(b"new")
        assert all(not other.stat().st_mode & 0o777 & ~mode for other in tmp_path.iterdir())
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", mode)
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_sigterm_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "result"
    path.write_text("old")
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == -signal.SIGTERM
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"
