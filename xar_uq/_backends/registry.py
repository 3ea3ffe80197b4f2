"""Find a backend by its name, for ``backend="..."`` and for loading a saved model.

A *backend* is a regression method with ``fit`` and ``predict``. A *plugin* offers backends by name
through the pluggy hook ``xar_uq_backends``. There are three sources: the built-in backends, plugins
that are installed under the entry-point group ``xar_uq``, and plugins that are passed to `register`
in this process. A plugin's *origin* is the name of its package, module or class.
"""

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

PROJECT = "xar_uq"  # the name of the hooks' project, and of the entry-point group
_OUR_PLUGINS = "lightgbm", "powerlaw", "sklearn"  # in the repository, under plugins/


class _Hooks:
    """The specification against which pluggy checks each plugin's hook."""

    @pluggy.HookspecMarker(PROJECT)
    def xar_uq_backends(self) -> Mapping[str, Backend]:
        """Return this plugin's backend objects by name."""
        raise NotImplementedError


class BackendInfo(NamedTuple):
    """The package or plugin that a backend came from, and the first line of its docstring."""

    origin: str
    summary: str


def _as_backend(candidate: Any) -> Backend:
    """Return an object if it looks like a backend, or raise with advice for the likely mistake."""
    if inspect.isclass(candidate):
        raise ValueError(f"{candidate.__name__} is a class; pass {candidate.__name__}() instead.")
    if not all(callable(getattr(candidate, method, None)) for method in ("fit", "predict")):
        raise ValueError(
            f"A backend is a registered name or an object with fit and predict, not {candidate!r}. "
            "For a formula, use xar_uq.Parametric(function, p0)."
        )
    if hasattr(candidate, "get_params") and not _predicts_from_state(candidate):
        raise ValueError(
            f"{type(candidate).__name__} is a scikit-learn estimator, and a backend's methods "
            "differ: fit(training) returns a dict of arrays, from which predict(state, features) "
            "gives log σ. Wrap it in xar_uq_sklearn.Regressor (pip install ./plugins/sklearn), as "
            "docs/plugins.md shows, or use backend='lightgbm' for trees."
        )
    backend: Backend = candidate
    return backend


def _predicts_from_state(candidate: Any) -> bool:
    """Whether ``predict`` takes a state and features, where a scikit-learn estimator's takes X."""
    try:
        parameters = inspect.signature(candidate.predict).parameters
    except (TypeError, ValueError):  # there is no signature to judge by
        return True
    return len(parameters) > 1 and next(iter(parameters)) != "X"


def _backends_offered_by(
    manager: pluggy.PluginManager, plugin: object, origin: str
) -> dict[str, CheckedBackend]:
    """Call one plugin's hook, and return its backends by name.

    The plugin is registered with the manager only during the call, so that a fault in one plugin
    cannot affect another.
    """
    if inspect.isclass(plugin):
        plugin = plugin()
    # A hook may itself look up a backend. The plugins whose hooks led here must not run again.
    calling_plugins = [other for _, other in manager.list_name_plugin()]
    try:
        manager.register(plugin, origin)
        manager.check_pending()
        results = manager.subset_hook_caller("xar_uq_backends", calling_plugins)()
    finally:
        if plugin not in calling_plugins and manager.is_registered(plugin):
            manager.unregister(plugin)
    if len(results) != 1 or not isinstance(results[0], Mapping):
        raise ValueError(
            "it needs a function xar_uq_backends(), marked @xar_uq.hookimpl, "
            "that returns {name: backend}"
        )
    (offered,) = results
    if not all(isinstance(name, str) for name in offered):
        raise ValueError(f"backend names must be strings, not {list(offered)}")
    return {
        name: CheckedBackend(name, _as_backend(backend), origin)
        for name, backend in offered.items()
    }


class Registry:
    """The backends that this process knows by name. It may be used from several threads.

    The built-in backends are always at hand. Installed plugins are imported when first needed.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._manager = pluggy.PluginManager(PROJECT)
        self._manager.add_hookspecs(_Hooks)
        self._builtin = _backends_offered_by(self._manager, builtin, PROJECT)
        self._installed: dict[str, CheckedBackend] | None = None  # until they are imported
        self._registered: dict[str, CheckedBackend] = {}
        self._faults: list[str] = []  # messages about installed plugins that could not be used

    def everything(self) -> dict[str, CheckedBackend]:
        """Return all the backends by name. The first call imports the installed plugins."""
        with self._lock:
            if self._installed is None:
                self._installed = {}  # a plugin may call back into the registry as it imports
                self._load_installed(self._installed)
                for fault in self._faults:
                    warn(fault)
            return self._builtin | self._installed | self._registered

    def named(self, name: str) -> CheckedBackend:
        """Return the backend of a name, or raise with advice. A built-in name imports no plugin."""
        backend = self._builtin.get(name) or self.everything().get(name)
        if backend is not None:
            return backend
        if name in _OUR_PLUGINS:
            advice = self.install_advice(f"{PROJECT}_{name}")
            raise ValueError(f"The backend {name!r} is not installed. {advice}")
        error = unknown_name_error("backend", name, self.everything())
        raise ValueError(" ".join([str(error), *self._faults]))

    def install_advice(self, origin: str) -> str:
        """Say how to get the plugin ``origin``, and list the faults of any that failed to load."""
        short_name = origin.replace("-", "_").removeprefix(f"{PROJECT}_")
        if short_name in _OUR_PLUGINS:
            advice = f"In a clone of xar_uq, run: pip install ./plugins/{short_name}"
        else:
            advice = (
                f"It comes from the plugin {origin!r}. Install that package, as in "
                f"pip install {shlex.quote(origin)}, or pass it to xar_uq.register."
            )
        return "\n".join([advice, *self._faults])

    def register(self, plugin: object) -> None:
        """Add a plugin's backends, in place of any that were registered from the same origin."""
        origin = getattr(plugin, "__name__", type(plugin).__name__)
        try:
            with self._lock:
                offered = _backends_offered_by(self._manager, plugin, origin)
        except Exception as error:
            raise ValueError(f"Plugin {origin!r} cannot be registered: {error}") from error
        with self._lock:
            others = _without_origin(self.everything(), origin)
            clashes = offered.keys() & (others.keys() | self._builtin.keys())
            if clashes:
                holder = self.named(clashes.pop())
                raise ValueError(_name_clash_message(origin, holder))
            self._registered = _without_origin(self._registered, origin) | offered

    def _load_installed(self, installed: dict[str, CheckedBackend]) -> None:
        """Import every installed plugin, add its backends to ``installed``, and note any faults."""
        contested: dict[str, CheckedBackend] = {}
        for entry in sorted(importlib.metadata.entry_points(group=PROJECT), key=str):
            origin = entry.dist.name if entry.dist else entry.name
            try:
                offered = _backends_offered_by(self._manager, entry.load(), origin)
            except Exception as error:
                self._faults.append(
                    f"Plugin {entry.name!r} ({entry.value}, from {origin}) was not loaded: "
                    f"{type(error).__name__}: {error}"
                )
                continue
            for name, backend in offered.items():
                holder = (self._builtin | contested | installed).get(name)
                if holder is None:
                    installed[name] = backend
                else:
                    # Two plugins that claim one name both lose it, so load order decides nothing.
                    self._faults.append(_name_clash_message(origin, holder))
                    contested[name] = installed.pop(name, holder)


def _without_origin(
    by_name: Mapping[str, CheckedBackend], origin: str
) -> dict[str, CheckedBackend]:
    """Leave out the backends that came from one plugin."""
    return {name: backend for name, backend in by_name.items() if backend.origin != origin}


def _name_clash_message(origin: str, holder: CheckedBackend) -> str:
    """Say that the plugin ``origin`` claims a name which the backend ``holder`` already has."""
    return (
        f"Plugin {origin!r} claims the backend name {holder.name!r}, which is taken by "
        f"{holder.origin!r}. Rename or remove one of them."
    )


_registry = Registry()


def resolve(backend: str | Backend) -> CheckedBackend:
    """Turn the argument ``backend=`` into a checked backend: look up a name, or wrap an object."""
    if isinstance(backend, str):
        return _registry.named(backend)
    name = str(getattr(backend, "name", type(backend).__name__))
    return CheckedBackend(name, _as_backend(backend))


def install_advice(origin: str) -> str:
    """Say how to install the plugin ``origin``, for a saved model that needs its backend."""
    return _registry.install_advice(origin)


def borrows_builtin_name(backend: CheckedBackend) -> bool:
    """Whether an object goes by a built-in backend's name without being of its class."""
    namesake = builtin.xar_uq_backends().get(backend.name)
    return namesake is not None and not isinstance(backend.backend, type(namesake))


def is_builtin(backend: CheckedBackend) -> bool:
    """Whether a backend has exactly the class of the built-in backend of its name.

    The name alone then finds a backend that predicts alike, though its settings may differ.
    """
    namesake = builtin.xar_uq_backends().get(backend.name)
    return type(backend.backend) is type(namesake)


def is_registered(backend: CheckedBackend) -> bool:
    """Whether a backend's name finds an equal object, which would also fit alike."""
    try:
        return bool(resolve(backend.name).backend == backend.backend)
    except ValueError:
        return False


def register(plugin: object) -> None:
    """Register a plugin's backends under their names, from a script or notebook.

    Parameters
    ----------
    plugin : module, class or object
        Has a function ``xar_uq_backends()``, marked with `hookimpl`, that returns
        ``{name: backend}``. It replaces an earlier plugin of the same module or class name,
        so running a cell twice is harmless.

    Examples
    --------
    >>> import xar_uq
    >>> offered = {"cubic": xar_uq.Polynomial(degree=3)}
    >>> class MyPlugin:
    ...     @xar_uq.hookimpl
    ...     def xar_uq_backends(self):
    ...         return offered
    >>> xar_uq.register(MyPlugin)
    >>> xar_uq.backends()["cubic"].origin
    'MyPlugin'

    Registering the plugin again replaces all that it offered before.

    >>> offered.clear()
    >>> xar_uq.register(MyPlugin)
    >>> "cubic" in xar_uq.backends()
    False
    """
    _registry.register(plugin)


def backends() -> dict[str, BackendInfo]:
    """List the backends that ``backend=`` accepts by name: built in, installed or registered.

    Returns
    -------
    dict
        For each name, the backend's ``origin`` and a one-line ``summary``.

    Examples
    --------
    >>> import xar_uq
    >>> xar_uq.backends()["constant"]
    BackendInfo(origin='xar_uq', summary='One σ for all inputs: the baseline.')
    """
    listed = {}
    for name, checked in _registry.everything().items():
        docstring = inspect.getdoc(checked.backend) or name
        listed[name] = BackendInfo(checked.origin, docstring.splitlines()[0])
    return listed
