"""One file a convex function or set. Every file here is loaded, so each process numbers them alike."""

from importlib import import_module
from pkgutil import iter_modules

# The first to be defined has kind zero, which is a new row's.
for _name in ("piecewise", *sorted(module.name for module in iter_modules(__path__))):
    import_module(f"{__name__}.{_name}")
