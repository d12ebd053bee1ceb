"""The data files that ship with the package."""

from importlib import resources

import pandas as pd


def _read(name: str) -> pd.DataFrame:
    with resources.files("smbayes.datasets").joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def load_mroz() -> pd.DataFrame:
    """Return the work and wages of 753 married women in 1975, from Mroz (1987).

    Returns
    -------
    DataFrame
        `inlf` is 1 for the 428 who worked, and `wage` and `lwage` are missing for the rest.
        `hours` is censored at 0. Incomes (`nwifeinc`, `faminc`) are in thousands of dollars.
    """
    return _read("mroz")


def load_card() -> pd.DataFrame:
    """Return the schooling and wages of 3,010 men in 1976, from Card (1995).

    Returns
    -------
    DataFrame
        `nearc4`, growing up near a four-year college, is the usual instrument for `educ` in an
        equation for the log wage, `lwage`.
    """
    return _read("card")


def load_catholic(graduation: bool = False) -> pd.DataFrame:
    """Return pupils at Catholic and other high schools, from Altonji, Elder and Taber (2005).

    Parameters
    ----------
    graduation : bool
        If True, return the pupils whose graduation (`hsgrad`) is known, in place of the 7,430
        with test scores (`math12`, `read12`).

    Returns
    -------
    DataFrame
        `cathhs` is 1 at a Catholic school. `parcath`, a Catholic parent, is the usual instrument.
    """
    return _read("catholic_grad" if graduation else "catholic")


def load_wagepan() -> pd.DataFrame:
    """Return a panel of 545 men from 1980 to 1987, from Vella and Verbeek (1998).

    Returns
    -------
    DataFrame
        `nr` is the man and `year` the year. The outcomes are `lwage` and `union`.
    """
    return _read("wagepan")
