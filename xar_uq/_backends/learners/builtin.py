"""The list of built-in backends, which are the regression methods that ``backend=`` can name.

They are offered to the registry through the same hook as any plugin's backends.
"""

from xar_uq._backends.contract import Backend, hookimpl
from xar_uq._backends.learners.auto import Auto
from xar_uq._backends.learners.constant import Constant
from xar_uq._backends.learners.mlp import MLP
from xar_uq._backends.learners.paper import Paper
from xar_uq._backends.learners.polynomial import Polynomial
from xar_uq._backends.learners.spline import Spline


@hookimpl
def xar_uq_backends() -> dict[str, Backend]:
    """Return each built-in backend, with its default settings, under its name."""
    classes = Auto, MLP, Spline, Polynomial, Constant, Paper
    return {backend_class.name: backend_class() for backend_class in classes}
