"""A report needs properscoring, whose source makes Python warn while it is compiled."""

import importlib.util
import shutil
import subprocess
import sys
from pathlib import Path

SCRIPT = """
import warnings, xar_uq
ds = xar_uq.datasets.G(200)
model = xar_uq.fit(ds, "error", inputs=[])
warnings.simplefilter("error", DeprecationWarning)
warnings.simplefilter("error", SyntaxWarning)
print(int(model.verify(ds, "error")["count"]))
"""


def test_verify_imports_it_without_bytecode_when_warnings_are_errors(tmp_path):
    installed = Path(importlib.util.find_spec("properscoring").origin).parent
    shutil.copytree(installed, tmp_path / installed.name, ignore=shutil.ignore_patterns("*.pyc"))
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stdout == "200\n", run.stderr
