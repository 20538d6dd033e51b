"""Check the kernels on a GPU, with only torch, Triton and pytest; nothing is installed or built.

Each operator's examples are compared with the reference, and then come the tests of streams, CUDA
graphs and every public call. Each job has a process of its own, so that a fault which ruins the
GPU's context ends no other. Without a GPU, set STAND_IN=cuda or TRITON_INTERPRET=1.
"""

import argparse
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT))

import stand_in  # noqa: E402
import torch  # noqa: E402
from matching import assert_example_matches  # noqa: E402

from torchpersp.backends.operator import OPERATORS  # noqa: E402

PARTS = 12  # into which the tests of every call are split


def check(name, number):
    if os.environ.get("STAND_IN"):
        stand_in.install("cuda")
    operator, device = OPERATORS[name], "cuda" if torch.cuda.is_available() else "cpu"
    args = list(operator.examples())[int(number)]
    assert_example_matches(operator, args, "triton", device, alone=False)


def jobs(names):
    """Commands by name. Every operator's first example comes before any second one."""
    examples = sorted(
        (number, name)
        for name, operator in OPERATORS.items()
        if "triton" in operator.kernels and (name in names or not names)
        for number, args in enumerate(operator.examples())
        if operator.kernels["triton"].when(args)
    )
    found = {f"{name} {n}": [__file__, "--example", name, str(n)] for n, name in examples}
    pytest = ["-m", "pytest", "--quiet", "--tb=short", "-p", "no:cacheprovider"]
    tests = {"streams and graphs": [*pytest, "tests/devices/test_streams.py"]}
    for part in range(PARTS):
        command = [*pytest, "tests/devices/test_every_call.py", f"--part={part}/{PARTS}"]
        tests[f"public calls, part {part + 1}"] = command
    return found if names else tests | found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("operators", nargs="*", help="only the examples of these")
    parser.add_argument("--seconds", type=float, default=280, help="after which all jobs stop")
    parser.add_argument("--example", nargs=2, help="an operator and a number, in this process")
    options = parser.parse_args()
    if options.example:
        return check(*options.example)
    if not (torch.cuda.is_available() or {"STAND_IN", "TRITON_INTERPRET"} & {*os.environ}):
        sys.exit("torch sees no GPU")
    deadline, commands = time.monotonic() + options.seconds, jobs(options.operators)
    settings = {"cwd": ROOT, "env": os.environ | {"OMP_NUM_THREADS": "1"}, "text": True}

    def run(name):
        command, left = [sys.executable, *commands[name]], deadline - time.monotonic()
        try:
            subprocess.check_output(command, stderr=subprocess.STDOUT, timeout=left, **settings)
            verdict = "ok"
        except subprocess.CalledProcessError as error:
            verdict = "FAILED\n" + error.output[-3000:]
        except subprocess.TimeoutExpired:
            verdict = "out of time"
        print(f"{name}: {verdict}", flush=True)
        return verdict == "ok"

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        passed = sum(pool.map(run, commands))
    print(f"{passed} of {len(commands)} jobs passed")
    sys.exit(not commands or passed < len(commands))


if __name__ == "__main__":
    main()
