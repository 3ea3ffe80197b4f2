"""Find backends by name: built in, installed, or registered in this process."""

import importlib.metadata
import inspect
import shlex
import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

import pluggy

from xar_uq._backends.checked import CheckedBackend
from xar_uq._backends.contract import Backend
from xar_uq._backends.learners import builtin
from xar_uq._base.errors import unknown_name_error, warn

PROJECT = "xar_uq"
_OUR_PLUGINS = "lightgbm", "powerlaw", "sklearn"  # in the repository, under plugins/


class _Hooks:
    @pluggy.HookspecMarker(PROJECT)
    def xar_uq_backends(self) -> Mapping[str, Backend]:
        """Return this plugin's backend objects by name."""
        raise NotImplementedError


class BackendInfo(NamedTuple):
    """Where a backend came from, and the first line of its docstring."""

    origin: str
    summary: str


def _as_backend(candidate: Any) -> Backend:
    if inspect.isclass(candidate):
        raise ValueError(f"{candidate.__name__} is a class; pass {candidate.__name__}() instead.")
    if not all(callable(getattr(candidate, method, None)) for method in ("fit", "predict")):
        raise ValueError(
            f"A backend is a registered name or an object with fit and predict, not {candidate!r}. "
            "For a formula, use xar_uq.Parametric(function, p0)."
        )
    if hasattr(candidate, "get_params") and not _takes_training(candidate):
        raise ValueError(
            f"{type(candidate).__name__} is a scikit-learn estimator, and a backend's methods "
            "differ: fit(training) returns a dict of arrays, from which predict(state, features) "
            "gives log σ. Wrap it in xar_uq_sklearn.Regressor (pip install ./plugins/sklearn), as "
            "docs/plugins.md shows, or use backend='lightgbm' for trees."
        )
    backend: Backend = candidate
    return backend


def _takes_training(candidate: Any) -> bool:
    """Whether predict takes a state and features, where an estimator's takes X alone."""
    try:
        parameters = inspect.signature(candidate.predict).parameters
    except (TypeError, ValueError):
        return True
    return len(parameters) > 1 and next(iter(parameters)) != "X"


def _offered(
    manager: pluggy.PluginManager, plugin: object, origin: str
) -> dict[str, CheckedBackend]:
    """Call one plugin's hook. It is registered only meanwhile, so that its faults stay its own."""
    plugin = plugin() if inspect.isclass(plugin) else plugin
    others = [other for _, other in manager.list_name_plugin()]  # whose hooks led here
    try:
        manager.register(plugin, origin)
        manager.check_pending()
        results = manager.subset_hook_caller("xar_uq_backends", others)()
    finally:
        if plugin not in others and manager.is_registered(plugin):
            manager.unregister(plugin)
    if len(results) != 1 or not isinstance(results[0], Mapping):
        raise ValueError(
            "it needs a function xar_uq_backends(), marked @xar_uq.hookimpl, "
            "that returns {name: backend}"
        )
    if not all(isinstance(name, str) for name in results[0]):
        raise ValueError(f"backend names must be strings, not {list(results[0])}")
    return {
        name: CheckedBackend(name, _as_backend(item), origin) for name, item in results[0].items()
    }


class Registry:
    """Built-ins are always at hand; installed plugins are imported when first needed."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._manager = pluggy.PluginManager(PROJECT)
        self._manager.add_hookspecs(_Hooks)
        self._builtin = _offered(self._manager, builtin, PROJECT)
        self._installed: dict[str, CheckedBackend] | None = None
        self._registered: dict[str, CheckedBackend] = {}
        self._faults: list[str] = []

    def everything(self) -> dict[str, CheckedBackend]:
        with self._lock:
            if self._installed is None:
                self._installed = {}  # a plugin may call back into the registry as it imports
                self._load_installed(self._installed)
                for fault in self._faults:
                    warn(fault)
            return self._builtin | self._installed | self._registered

    def named(self, name: str) -> CheckedBackend:
        found = self._builtin.get(name) or self.everything().get(name)
        if found is None and name in _OUR_PLUGINS:
            advice = self.install_advice(f"{PROJECT}_{name}")
            raise ValueError(f"The backend {name!r} is not installed. {advice}")
        if found is None:
            error = unknown_name_error("backend", name, self.everything())
            raise ValueError(" ".join([str(error), *self._faults]))
        return found

    def install_advice(self, origin: str) -> str:
        """How to get a plugin, with the faults of any that failed to load."""
        own = origin.replace("-", "_").removeprefix(f"{PROJECT}_")
        if own in _OUR_PLUGINS:
            advice = f"In a clone of xar_uq, run: pip install ./plugins/{own}"
        else:
            advice = (
                f"It comes from the plugin {origin!r}. Install that package, as in "
                f"pip install {shlex.quote(origin)}, or pass it to xar_uq.register."
            )
        return "\n".join([advice, *self._faults])

    def register(self, plugin: object) -> None:
        origin = getattr(plugin, "__name__", type(plugin).__name__)
        try:
            with self._lock:
                offered = _offered(self._manager, plugin, origin)
        except Exception as error:
            raise ValueError(f"Plugin {origin!r} cannot be registered: {error}") from error
        with self._lock:
            others = {n: b for n, b in self.everything().items() if b.origin != origin}
            for name in offered.keys() & (others.keys() | self._builtin.keys()):
                raise ValueError(_taken(origin, self.named(name)))
            kept = {n: b for n, b in self._registered.items() if b.origin != origin}
            self._registered = kept | offered

    def _load_installed(self, installed: dict[str, CheckedBackend]) -> None:
        contested: dict[str, CheckedBackend] = {}
        for entry in sorted(importlib.metadata.entry_points(group=PROJECT), key=str):
            origin = entry.dist.name if entry.dist else entry.name
            try:
                offered = _offered(self._manager, entry.load(), origin)
            except Exception as error:
                self._faults.append(
                    f"Plugin {entry.name!r} ({entry.value}, from {origin}) was not loaded: "
                    f"{type(error).__name__}: {error}"
                )
                continue
            for name, backend in offered.items():
                # Two plugins that claim one name both lose it, so load order decides nothing.
                if holder := (self._builtin | contested | installed).get(name):
                    self._faults.append(_taken(origin, holder))
                    contested[name] = installed.pop(name, holder)
                else:
                    installed[name] = backend


def _taken(origin: str, holder: CheckedBackend) -> str:
    return (
        f"Plugin {origin!r} claims the backend name {holder.name!r}, which is taken by "
        f"{holder.origin!r}. Rename or remove one of them."
    )


_registry = Registry()


def resolve(backend: str | Backend) -> CheckedBackend:
    """Look up a name, or wrap the user's own object."""
    if isinstance(backend, str):
        return _registry.named(backend)
    return CheckedBackend(
        str(getattr(backend, "name", type(backend).__name__)), _as_backend(backend)
    )


def install_advice(origin: str) -> str:
    return _registry.install_advice(origin)


def borrows_builtin_name(backend: CheckedBackend) -> bool:
    """Whether an object goes by a built-in's name without being of its kind."""
    namesake = builtin.xar_uq_backends().get(backend.name)
    return namesake is not None and not isinstance(backend.backend, type(namesake))


def is_builtin(backend: CheckedBackend) -> bool:
    """Whether the name alone finds a backend that predicts the same."""
    return type(backend.backend) is type(builtin.xar_uq_backends().get(backend.name))


def is_registered(backend: CheckedBackend) -> bool:
    """Whether the name alone finds a backend that also fits the same."""
    try:
        return bool(resolve(backend.name).backend == backend.backend)
    except ValueError:
        return False


def register(plugin: object) -> None:
    """Register a plugin from a script or notebook.

    Parameters
    ----------
    plugin : module, class or object
        Has a function ``xar_uq_backends()``, marked with `hookimpl`, that returns
        ``{name: backend}``. It replaces an earlier plugin of the same module or class name,
        so running a cell twice is harmless.
    """
    _registry.register(plugin)


def backends() -> dict[str, BackendInfo]:
    """Return every backend's name, with its ``origin`` and a one-line ``summary``.

    Examples
    --------
    >>> import xar_uq
    >>> xar_uq.backends()["constant"]
    BackendInfo(origin='xar_uq', summary='One σ for all inputs: the baseline.')
    """
    return {
        name: BackendInfo(found.origin, (inspect.getdoc(found.backend) or name).splitlines()[0])
        for name, found in _registry.everything().items()
    }
