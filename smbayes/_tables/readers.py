"""Which table package, if any, is reading a result."""

from smbayes._errors import caller

_MODULES = ("statsmodels.iolib.summary2", "stargazer", "maketables")


def reader() -> str | None:
    """Return the table package whose own code is reading a member, if one is."""
    module = f"{caller()[0].f_globals.get('__name__')}."
    return next((name for name in _MODULES if module.startswith(f"{name}.")), None)
