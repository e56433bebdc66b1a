"""How the proxy counts the memory of a sandbox's processes."""

import os
import subprocess
import sys

import pytest

from dish_proxy.server import processes

pytestmark = pytest.mark.skipif(
    not os.path.exists("/proc/self/smaps_rollup"), reason="the kernel does not report shares"
)


def test_a_process_that_ends_while_it_is_counted_has_no_share():
    program = "import sys; print(flush=True); sys.stdin.read()"
    with subprocess.Popen(
        [sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as child:
        child.stdout.readline()
        [listed] = [each for each in processes.descendants() if each.pid == child.pid]
        assert listed.memory > 0 and processes._own_share(listed) > 0
        child.stdin.close()
        os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOWAIT)  # dead, and not yet cleared
        assert processes._own_share(listed) == 0
