"""Which table package, if any, is reading a result."""

from smbayes._errors import caller

_MODULES = ("statsmodels.iolib.summary2", "stargazer", "maketables")


def is_anova() -> bool:
    """Say whether statsmodels' analysis of variance is reading a member."""
    return caller()[0].f_globals.get("__name__") == "statsmodels.stats.anova"


def reader() -> str | None:
    """Return the table package whose own code is reading a member, if one is."""
    module = f"{caller()[0].f_globals.get('__name__')}."
    return next((name for name in _MODULES if module.startswith(f"{name}.")), None)
