"""Put the compiled kernels into the wheel. Without a compiler, it is pure Python."""

import os
import platform
import runpy
import sys
import sysconfig
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Kernels(BuildHookInterface):
    def initialize(self, version, build_data):
        building = runpy.run_path(str(Path(self.root, "xar_uq/_base/compiled/building.py")))
        if built := building["build"]():
            build_data["artifacts"] += [f"/{p.relative_to(self.root).as_posix()}" for p in built]
            # The kernels are loaded through ctypes, so one wheel serves every version of Python.
            build_data.update(pure_python=False, tag=f"py3-none-{platform_tag()}")


def platform_tag():
    if sys.platform == "darwin":  # Python may be universal, but the kernels are for one processor
        oldest = os.environ.get("MACOSX_DEPLOYMENT_TARGET") or platform.mac_ver()[0]
        major, minor, *_ = *oldest.split("."), "0"
        return f"macosx_{major}_{minor if major == '10' else 0}_{platform.machine()}"
    return sysconfig.get_platform().replace("-", "_").replace(".", "_")
