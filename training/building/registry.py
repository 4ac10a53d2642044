"""Models, datasets and the other parts of a run, by name. Bundled ones are imported on first use."""

import functools
import importlib
import importlib.util
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ...utils import on_demand
from ...utils.errors import UserError, unknown
from . import plugin_code
from .term_views import is_term_view

Class = TypeVar("Class", bound=type)
Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = __name__.rsplit(".", 3)[0]
_ROOT = Path(__file__).parents[2]

BASE_METHODS = ("er", "er_ace", "derpp", "xder_rpc")
_RIVALS = ("lider", "ocm", "oewc", "olap", "ssgd")
_TABLE_2 = {f"{base}_{addon}": (base, addon) for base in ("derpp", "er_ace") for addon in _RIVALS}


def _key(name: str) -> str:
    return name.lower().replace("-", "_")


@functools.cache
def _stems(folder: str) -> frozenset[str]:
    return frozenset(path.stem for path in (_ROOT / folder).glob("[a-z]*.py")) - {"base"}


@functools.cache
def _bundled_class(folder: str, name: str) -> Any:
    module = importlib.import_module(f"{_PACKAGE}.{folder.replace('/', '.')}.{_key(name)}")
    return next(cls for cls in vars(module).values() if getattr(cls, "NAME", None) == name)


class Registry:
    """The parts of one kind, such as the models. In their names, hyphens and underscores are the same.

    A bundled class lives in `folder`, in the file named after it. `aliases` gives further names.
    """

    def __init__(self, what: str, folder: str, separator: str = "_", **aliases: str) -> None:
        self.what = what
        self.folder = folder
        self.separator = separator
        self.aliases = aliases
        self.plugins: dict[str, Any] = {}

    def in_folder(self) -> list[str]:
        return sorted(stem.replace("_", self.separator) for stem in _stems(self.folder))

    def bundled(self) -> list[str]:
        return sorted(self.in_folder() + on_demand.names(self.what))

    def names(self) -> list[str]:
        return [*self.bundled(), *self.plugins]

    def core_classes(self) -> list[type]:
        """All but those in own_images/."""
        return [self[name] for name in self.names() if name not in on_demand.names(self.what)]

    def classes(self) -> list[type]:
        return [*self.core_classes(), *on_demand.load_all(self.what)]

    def register(self, cls: Class) -> Class:
        name = _own_name(cls)
        if _key(name) in {*map(_key, self.bundled()), *self.aliases}:
            raise UserError(f"the {self.what} {name} exists already. Give {cls.__name__} another NAME.")
        plugin_code.remember_source(cls)
        self.plugins[name] = cls
        return cls

    def spelling(self, name: str) -> str | None:
        """How `name` is usually written, or None if there is no such part."""
        spellings = {_key(known): known for known in self.names()}
        return spellings.get(self.aliases.get(_key(name), _key(name)))

    def find(self, name: str) -> tuple[str, Any]:
        """The usual spelling of `name`, and its class."""
        spelling = self.spelling(name)
        if spelling is None:
            hint = "" if self.plugins else " For one of your own, add --plugin FILE."
            raise UserError(f"{unknown(self.what, name, self.names())}{hint}")
        return spelling, self.plugins.get(spelling) or self._load(spelling)

    def _load(self, name: str) -> Any:
        if name in on_demand.names(self.what):
            return on_demand.load(self.what, name)
        return _bundled_class(self.folder, name)

    def __getitem__(self, name: str) -> Any:
        return self.find(name)[1]


class _Models(Registry):
    """The rivals of the paper's Table 2 have names, but no files."""

    def bundled(self) -> list[str]:
        return sorted([*super().bundled(), *_TABLE_2])

    def _load(self, name: str) -> Any:
        if name not in _TABLE_2:
            return super()._load(name)
        base, addon = _TABLE_2[name]
        return with_addon(self[base], ADDONS[addon])


class _Backbones(Registry):
    LIBRARIES = ("torchvision", "timm", "hf")

    def core_classes(self) -> list[type]:
        from ...backbone.libraries.wrapper import LibraryNet

        return [LibraryNet, *super().core_classes()]

    def find(self, name: str) -> tuple[str, Any]:
        library, colon, network = name.partition(":")
        if not colon or library.lower() not in self.LIBRARIES:
            try:
                return super().find(name)
            except UserError as error:
                raise UserError(
                    f"{error} Other libraries' networks are hf:NAME, timm:NAME and torchvision:NAME."
                ) from None
        cls = importlib.import_module(f"{_PACKAGE}.backbone.libraries.{library.lower()}").backbone(network)
        return cls.NAME, cls


class _Datasets(Registry):
    def find(self, name: str) -> tuple[str, Any]:
        if not name.lower().startswith("torchvision:"):
            return super().find(name)
        from ...datasets.utils.torchvision import benchmark

        cls = benchmark(name.partition(":")[2])
        return cls.NAME, cls


MODELS = _Models("model", "models")
ADDONS = Registry("add-on", "models/addons")
CLASSIFIERS = Registry("classifier", "models/classifiers")
BUFFER_POLICIES = Registry("buffer policy", "models/buffer_policies")
BACKBONES = _Backbones("backbone", "backbone", "-", efficientnet="efficientnet_b2")
DATASETS = _Datasets("dataset", "datasets", "-", seq_miniimg="seq_miniimagenet")
REGISTRIES = (MODELS, ADDONS, CLASSIFIERS, BUFFER_POLICIES, BACKBONES, DATASETS)


@functools.cache
def with_addon(base: Any, addon: Any) -> Any:
    """The class of a method with one add-on, and with the values published for that pair."""
    name = f"{base.NAME}_{addon.NAME}"
    attributes = {
        "NAME": name,
        "__module__": f"{_PACKAGE}.models.{name}",
        "PUBLISHED": vars(addon).get("PUBLISHED_ON", {}).get(base.NAME, {}),
    }
    return type(base.__name__ + addon.__name__, (addon, base), attributes)


def is_addon(cls: type) -> bool:
    is_bundled = cls.__module__.startswith(f"{_PACKAGE}.models.addons.") and "NAME" in vars(cls)
    return is_bundled or cls in ADDONS.plugins.values()


class Method(NamedTuple):
    """What a model is made of."""

    base: str
    addons: tuple[str, ...] = ()


def method_of(model: Any) -> Method:
    """The base method and the add-ons that a model's class inherits from.

    A class with code of its own is its own base, whatever it inherits.
    """
    mixins = [cls for cls in model.__mro__ if is_addon(cls)]
    outermost = [cls for cls in mixins if not any(cls in other.__mro__[1:] for other in mixins)]
    addons = tuple(sorted(vars(cls)["NAME"] for cls in outermost))
    for base in model.__mro__:
        name = MODELS.spelling(vars(base).get("NAME", ""))
        if name and MODELS[name] is base and _adds_only(model, base, mixins) and not _is_combination(base):
            return Method(name, addons)
    return Method(model.NAME, addons)


def _adds_only(model: type, base: type, mixins: Sequence[type]) -> bool:
    """Whether `model` is `base` and `mixins`, with at most other defaults."""
    parts = {part for cls in (base, *mixins) for part in cls.__mro__}
    for cls in model.__mro__:
        if cls in parts or is_term_view(cls):
            continue
        for name, value in vars(cls).items():
            is_pythons_own = name.startswith("__") and not callable(value)
            if not is_pythons_own and name not in ("NAME", "TITLE", "BASE", *plugin_code.VALUE_TABLES):
                return False
    return True


def _is_combination(model: type) -> bool:
    """Whether `model` is only a plainer model with add-ons, as derpp_dualhsic is."""
    mixins = [cls for cls in model.__mro__ if is_addon(cls)]
    plainer = (cls for cls in model.__mro__[1:] if "NAME" in vars(cls) and not is_addon(cls))
    return bool(mixins) and any(_adds_only(model, base, mixins) for base in plainer)


def base_method_of(model: str) -> str | None:
    """The method that a registered model adds to."""
    base = method_of(MODELS[model]).base if MODELS.spelling(model) else None
    return None if base == MODELS.spelling(model) else base


def _own_name(cls: type) -> str:
    name = vars(cls).get("NAME")
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name):
        raise UserError(f"{cls.__name__} needs a NAME of letters, digits, '_' and '-'.")
    return name


def register_model(cls: Class) -> Class:
    """Offer a class as `--model NAME`, and return it.

    Args:
        cls: A subclass of `ContinualModel`, with a `NAME` that no bundled one has.

    Example:
        @register_model
        class Mine(ContinualModel):
            NAME = "mine"
    """
    return MODELS.register(cls)


def register_addon(mixin: Class) -> Class:
    """Offer a mixin as `--addons NAME`, and as `--model derpp_NAME` and so on. Returns the mixin.

    Args:
        mixin: A subclass of `ContinualModel` whose methods call `super()`. Its `NAME` must be new.

    Example:
        @register_addon
        class Mine(ContinualModel):
            NAME = "mine"
    """
    ADDONS.register(mixin)
    for base in (MODELS[name] for name in BASE_METHODS):
        if not issubclass(mixin, base):
            MODELS.register(with_addon(base, mixin))
    return mixin


def register_classifier(cls: Class) -> Class:
    """Offer a class as `--classifier NAME`, and return it.

    Args:
        cls: A subclass of `Classifier`, with a `NAME` that no bundled one has.

    Example:
        @register_classifier
        class Mine(Classifier):
            NAME = "mine"
    """
    return CLASSIFIERS.register(cls)


def register_buffer_policy(cls: Class) -> Class:
    """Offer a class as `--buffer_policy NAME`, and return it.

    Args:
        cls: A subclass of `BufferPolicy`, with a `NAME` that no bundled one has.

    Example:
        @register_buffer_policy
        class Mine(BufferPolicy):
            NAME = "mine"
    """
    return BUFFER_POLICIES.register(cls)


def register_backbone(cls: Class) -> Class:
    """Offer a class as `--backbone NAME`, and return it.

    Args:
        cls: A subclass of `Backbone`, with a `NAME` that no bundled one has.

    Example:
        @register_backbone
        class Mine(Backbone):
            NAME = "mine"
    """
    return BACKBONES.register(cls)


def register_dataset(cls: Class) -> Class:
    """Offer a class as `--dataset NAME`, and return it.

    Args:
        cls: A subclass of `Benchmark`, with a `NAME` that no bundled one has.

    Example:
        @register_dataset
        class Mine(Benchmark):
            NAME = "mine"
    """
    return DATASETS.register(cls)


def register_estimator(function: Function) -> Function:
    """Offer an estimator of HSIC as `--estimator NAME`, under the function's own name, and return it.

    Args:
        function: It takes the two n×n kernel matrices of a batch in float64, and returns a scalar tensor.

    Example:
        @register_estimator
        def covariance(kernel_a, kernel_b):
            return (kernel_a * kernel_b).mean() - kernel_a.mean() * kernel_b.mean()
    """
    import torch

    from ...utils.hsic import ESTIMATORS, gaussian_kernel

    name = function.__name__.lower()
    if name in ESTIMATORS and plugin_code.is_bundled(ESTIMATORS[name]):
        raise UserError(f"the estimator {name} exists already. Give your function another name.")
    trial = gaussian_kernel(torch.arange(8.0), sigma=1, scale_bandwidth=False).requires_grad_()
    with torch.enable_grad():
        value = function(trial, trial)
    if not isinstance(value, torch.Tensor) or value.dim() != 0 or not value.requires_grad:
        raise UserError(f"the estimator {name} must return a differentiable tensor without dimensions.")
    plugin_code.remember_estimator(name, function)
    ESTIMATORS[name] = function
    return function


_loaded_plugins: set[Path] = set()


def load_plugins(files: Iterable[str]) -> None:
    """Run the files that the user named. Names found in checkpoints or results never get here."""
    for file in files:
        path = Path(file).expanduser().resolve()
        if path in _loaded_plugins:
            continue
        spec = importlib.util.spec_from_file_location(f"dualhsic_plugin_{len(_loaded_plugins)}", path)
        if not path.is_file() or spec is None or spec.loader is None:
            raise UserError(f"--plugin {file} is not a Python file.")
        sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
        try:
            with plugin_code.record_plugin(path):
                spec.loader.exec_module(module)
        except Exception as error:
            lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
            place = f"{file}, line {lines[-1]}" if lines else file
            raise UserError(f"--plugin {place}: {type(error).__name__}: {error}") from error
        _loaded_plugins.add(path)
