"""The built-in backends, offered through the same hook as any plugin's."""

from xar_uq._backends.contract import Backend, hookimpl
from xar_uq._backends.learners.auto import Auto
from xar_uq._backends.learners.constant import Constant
from xar_uq._backends.learners.mlp import MLP
from xar_uq._backends.learners.paper import Paper
from xar_uq._backends.learners.polynomial import Polynomial
from xar_uq._backends.learners.spline import Spline


@hookimpl
def xar_uq_backends() -> dict[str, Backend]:
    return {kind.name: kind() for kind in (Auto, MLP, Spline, Polynomial, Constant, Paper)}
