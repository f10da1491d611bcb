"""Real data for periodic curves and clusters, and what R makes of it (reference/terms.R)."""

import numpy as np
import pandas as pd
from helpers import REFERENCE
from statsmodels import datasets

import semivary as sv


def from_r(name):
    fits = pd.read_csv(REFERENCE / "terms_fits.csv")
    return fits.loc[fits["name"] == name, "value"].to_numpy()


def sea():
    """Monthly temperatures of the eastern Pacific, 1950 to 2010."""
    wide = datasets.elnino.load_pandas().data.set_index("YEAR").set_axis(range(1, 13), axis=1)
    long = wide.rename_axis(columns="month").stack().rename("temperature").reset_index()
    return long.assign(trend=(long["YEAR"] - 1980) / 10)


def air():
    """Weekly carbon dioxide at Mauna Loa. `day` counts as in a year of 365."""
    data = datasets.co2.load_pandas().data.dropna().rename_axis("date").reset_index()
    day = data["date"].dt.day_of_year - 1
    return data.assign(day=day - (data["date"].dt.is_leap_year & (day > 58)))


def firms():
    """Grunfeld's 11 firms in 20 years, in logs. A spell is five years of one firm."""
    data = datasets.grunfeld.load_pandas().data
    year = data["year"].astype(int)
    logs = {name: np.log(data[name]) for name in ("invest", "value", "capital")}
    return data.assign(**logs, year=year, spell=data["firm"] + (year // 5).astype(str))


def tracts():
    """Boston's tracts, within towns, within classes of access to highways."""
    data = sv.datasets.load("boston")
    return data.assign(district=data.groupby(["rad", "town"]).ngroup())


def women():
    """Women in the urban or rural area of each of Bangladesh's districts."""
    data = sv.datasets.load("bangladesh")
    return data.assign(area=data.groupby(["district", "urban"]).ngroup())


def births():
    """Births per woman in every fifth country of the World Bank's, every other year."""
    wide = datasets.fertility.load_pandas().data.set_index("Country Code")
    wide = wide[[str(year) for year in range(1960, 2011, 2)]].dropna().iloc[::5]
    long = wide.rename_axis(index="country", columns="year").stack().rename("fertility")
    return long.reset_index().astype({"year": int})
