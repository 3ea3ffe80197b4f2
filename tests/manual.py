"""Run a page of the manual. As a script, write each page's output and pictures back into it."""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
PAGES = [page for page in sorted(DOCS.rglob("*.md")) if "```python" in page.read_text("utf-8")]
# A block of code, and the block of its output if one follows at once.
_BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(\n```text\n(?P<output>.*?)^```)?", re.M | re.S
)
_NUMBER = re.compile(r"-?\d[\d,]*\.?\d*")


def run(page: Path, names: dict):
    """Yield each block that shows its output, with what it prints."""
    for block in _BLOCK.finditer(page.read_text("utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], str(page), "exec"), names)
        if block["output"] is not None:
            yield block, printed.getvalue()


def agree(shown: str, printed: str) -> bool:
    """The same words, and numbers as near as fits on different processors are."""
    texts = [
        re.sub(r"(?m)^  (backend|joint|out of range):.*", "", text) for text in (shown, printed)
    ]
    if len({" ".join(_NUMBER.sub("#", text).split()) for text in texts}) > 1:
        return False
    for pair in zip(*map(_NUMBER.findall, texts), strict=True):
        first, second = (float(number.replace(",", "")) for number in pair)
        decimals = len(pair[0].partition(".")[2])
        # A whole number may be a level, such as the 90 of a 90 % interval.
        slack = 0.03 * abs(first) + 2 * 10.0**-decimals if decimals else 0.02 * abs(first) + 1
        if abs(first - second) > slack:
            return False
    return True


if __name__ == "__main__":
    chosen = [page for page in PAGES if page.stem in sys.argv[1:]] or PAGES
    for page in (page for page in chosen if "```text" in page.read_text("utf-8")):
        text = page.read_text("utf-8")
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for block, printed in reversed(list(run(page, {}))):
                text = text[: block.start("output")] + printed + text[block.end("output") :]
            for picture in Path().glob("tutorial_*.png"):
                shutil.copy(picture, DOCS / "figures")
        page.write_text(text, "utf-8")
