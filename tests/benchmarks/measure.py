"""Clocks, memory and tables."""

import functools
import multiprocessing
import re
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import xar_uq
from tests import real_data


def timed(function: Callable, *arguments, repeats: int = 1, **options) -> tuple:
    """The result, and the shortest time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function(*arguments, **options)
        times.append(time.perf_counter() - start)
    return result, min(times)


@functools.cache
def default_fit(case: str, **options) -> tuple:
    """A model of a real case's training years and its time, shared between sections."""
    train, _, arguments = real_data.case(case)
    return timed(xar_uq.fit, train, "error", **arguments, **options)


def peak_megabytes() -> float:
    """This process's greatest resident size. Linux only; getrusage would count the parent's."""
    return int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def in_fresh_process(function: Callable, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def table(header: Iterable[str], rows: Iterable[Iterable], digits: int = 2) -> None:
    header = list(header)
    print()
    for row in header, ["---"] * len(header), *rows:
        cells = (f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell) for cell in row)
        cells = ("" if cell == "nan" else cell for cell in cells)
        print(f"| {' | '.join(cells)} |", flush=True)


def targets(*rows: tuple[str, float, str, float]) -> None:
    """Print (what, measured, "≤" or "≥", target) rows with their verdicts."""
    verdicts = [
        (what, f"{value:.3g}", f"{sign} {goal:g}", "yes" if met else "**no**")
        for what, value, sign, goal in rows
        for met in [value <= goal if sign == "≤" else value >= goal]
    ]
    table(["measure", "result", "target", "met"], verdicts)
