import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).with_name("on_a_mesh.py")


def start(*args):
    # A proxy has no business with loopback, and gRPC would use one.
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [sys.executable, SCRIPT, *map(str, args)]
    return subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def checks(*processes):
    try:
        outputs = [process.communicate(timeout=500) for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, (_, errors) in zip(processes, outputs, strict=True):
        assert process.returncode == 0, errors
    return [output for output, _ in outputs]


@pytest.mark.slow
def test_four_devices_give_the_single_device_results():
    (output,) = checks(start())
    assert output.count("batch fit") == output.count("row fit") == 2 and "shard_map" in output


@pytest.mark.slow
def test_two_processes_give_the_single_device_results():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    for output in checks(start(port, 0), start(port, 1)):
        assert "batch sample" in output and "row fit" in output and "row sample" in output
