"""Clocks, memory and tables."""

import functools
import multiprocessing
import os
import re
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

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


def in_processes(function: Callable, *arguments: Iterable) -> list:
    """Map a function over a process for each core, with one thread in each."""
    with (
        mock.patch.dict(os.environ, OMP_NUM_THREADS="1"),
        ProcessPoolExecutor(None, multiprocessing.get_context("spawn")) as pool,
    ):
        return list(pool.map(function, *arguments))


printed: list[tuple[str, str]] = []  # each table so far, after what its marker adds to the section


def table(header: Iterable[str], rows: Iterable[Iterable], digits: int = 2, kind: str = "") -> None:
    header, lines = list(header), []
    for row in header, ["---"] * len(header), *rows:
        cells = (f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell) for cell in row)
        cells = ("" if cell == "nan" else re.sub(r"^-(?=\d)", "−", cell) for cell in cells)
        lines.append(f"| {' | '.join(cells)} |\n".replace("|  |", "| |").replace("|  |", "| |"))
    printed.append((kind, "".join(lines)))
    print("\n" + "".join(lines), end="", flush=True)


def targets(*rows: tuple[str, float, str, float]) -> None:
    """Print (what, measured, "≤" or "≥", target) rows with their verdicts."""
    verdicts = [
        (what, f"{value:.3g}" if value < 1000 else f"{value:,.0f}", f"{sign} {goal:g}", verdict)
        for what, value, sign, goal in rows
        for verdict in ["yes" if (value <= goal if sign == "≤" else value >= goal) else "**no**"]
    ]
    table(["measure", "result", "target", "met"], verdicts, kind=" targets")


def with_tables(page: str, section: str, tables: list[tuple[str, str]]) -> str:
    """The page with a section's tables under its markers, in order.

    Every table needs a marker ``<!-- section -->``. That of the targets is optional, since most
    only repeat figures; it is ``<!-- section targets -->``.
    """
    for kind in "", " targets":
        texts = [text for own, text in tables if own == kind]
        marker = f"<!-- {section}{kind} -->\n\n"
        first, *rest = re.split(re.escape(marker) + r"(?:\|.*\n)*", page)
        if len(rest) != len(texts) and (rest or not kind):
            raise ValueError(
                f"{len(texts)} tables, but {len(rest)} of {marker.strip()} on the page"
            )
        page = first + "".join(
            marker + text + after for text, after in zip(texts, rest, strict=False)
        )
    return page
