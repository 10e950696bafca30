"""Test a GPU and time it beside torch by hand, in one report. The exit status is 1 if anything fails.

It downloads and compiles nothing, prints each line as it comes, and goes on after a failed test or an exception.
"""

import argparse
import contextlib
import platform
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TextIO

import psutil
import torch

from .device_speeds import describe, measured_speeds
from .gpu_jobs import JOBS, QUICK_JOBS, Job, float32_products
from .measure import Run, timed

PARTS = "basic", "speeds", "jobs", "tests"
BASIC_TESTS = "tests/api/test_ridge.py", "tests/problem/test_batch.py"  # they need only pytest
TEST_SECONDS = 240  # for each of the two parts that run tests
_REPEAT_SECONDS, _MOST_REPEATS, _LONG_SECONDS = 0.5, 7, 5


class Report:
    """A `Report` prints and saves each line at once, and remembers whether anything has failed."""

    def __init__(self, file: TextIO) -> None:
        self._file = file
        self.has_failed = False

    def write(self, text: str, end: str = "\n") -> None:
        for file in (sys.stdout, self._file):
            print(text, end=end, file=file, flush=True)

    def fail(self, text: str) -> None:
        self.has_failed = True
        self.write(f"\nFAILED: {text}\n")

    def attempt(self, work: Callable[[], None]) -> None:
        """Run some work, and record any error in place of raising it."""
        try:
            work()
        except Exception:
            self.fail(f"\n```text\n{traceback.format_exc()}```")


def stop(pid: int) -> None:
    """Kill a process and all that it started, any of which could hold its output open."""
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        for process in [parent, *parent.children(recursive=True)]:
            process.kill()


def run_tests(report: Report, arguments: list[str], seconds: float = TEST_SECONDS) -> None:
    """Run pytest, which names each test as it starts. So a crash or a hang shows where it happened."""
    command = [sys.executable, "-u", "-m", "pytest", "-v", "--tb=short", *arguments]
    report.write("```text")
    start = time.monotonic()
    with subprocess.Popen(
        command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as run:
        assert run.stdout is not None
        timer = threading.Timer(seconds, stop, [run.pid])
        timer.start()
        for line in run.stdout:
            report.write(line.decode(errors="replace"), end="")
        timer.cancel()
    report.write("\n```\n")
    if run.returncode:
        is_late = time.monotonic() - start >= seconds
        report.fail(f"pytest was stopped after {seconds} s." if is_late else f"pytest's status is {run.returncode}.")


def fastest(work: Callable[[], torch.Tensor]) -> Run:
    """Return the fastest of a few calls. The first warms the libraries up, and counts only if it is long."""
    first = timed(work)
    if first.seconds > _LONG_SECONDS:
        return first
    repeats = max(1, min(_MOST_REPEATS, int(_REPEAT_SECONDS / first.seconds)))
    return min((timed(work) for _ in range(repeats)), key=lambda run: run.seconds)


def time_job(report: Report, name: str, job: Job, device: torch.device) -> None:
    """Write one row of the table. A job whose data or whose rival does not fit is no failure."""
    try:
        contest = job(device)
    except torch.OutOfMemoryError:
        report.write(f"| {name} | left out, since its data does not fit | | | | |")
        return
    ours = fastest(contest.ours)
    cells = [f"{1000 * ours.seconds:,.1f} ({contest.error(ours.result):.1e})"]
    ratios = []
    for precision in ("ieee", "tf32"):
        try:
            with float32_products(precision):
                rival = fastest(contest.rival)
        except torch.OutOfMemoryError:
            cells.append("out of memory")
            ratios.append("")
        else:
            cells.append(f"{1000 * rival.seconds:,.1f} ({contest.error(rival.result):.1e})")
            ratios.append(f"{rival.seconds / ours.seconds:.2g}")
    report.write(f"| {name} | {' | '.join(cells + ratios)} |")


def time_jobs(report: Report, jobs: dict[str, Job], device: torch.device) -> None:
    report.write("| job | ours, ms (error) | float32 by hand | TF32 by hand | speed over float32 | over TF32 |")
    report.write("|---|---|---|---|---|---|")
    for name, job in jobs.items():
        report.attempt(partial(time_job, report, name, job, device))
        torch.cuda.empty_cache()
    report.write("")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--quick", action="store_true", help="small sizes, to try the command itself")
    parser.add_argument("--report", type=Path, default=Path("gpu_report.md"))
    options = parser.parse_args()
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch sees no CUDA device: install a CUDA build of it, or pass --device cpu.")
    device = torch.empty(0, device=options.device).device
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    selection = ["-m", "cuda"] if device.type == "cuda" else ["-k", "cpu"]
    others = [f"--ignore={path}" for path in BASIC_TESTS]

    with options.report.open("w", encoding="utf-8") as file:
        report = Report(file)
        parts = {
            "basic": lambda: run_tests(report, ["--override-ini=addopts=", *selection, *BASIC_TESTS]),
            "speeds": lambda: report.write(f"`{describe(measured_speeds(device, options.quick))}`\n"),
            "jobs": lambda: time_jobs(report, QUICK_JOBS if options.quick else JOBS, device),
            "tests": lambda: run_tests(report, ["--continue-on-collection-errors", *selection, *others]),
        }
        report.write(f"# {name}, torch {torch.__version__}\n")
        for part in options.parts:
            report.attempt(parts[part])
    sys.exit(report.has_failed)


if __name__ == "__main__":
    main()
