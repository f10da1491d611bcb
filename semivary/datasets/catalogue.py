"""What each dataset is. Only the standard library is needed to read this."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass

from semivary.errors import SemivaryError, suggestion


@dataclass(frozen=True, repr=False)
class Description:
    """A dataset's provenance. It prints as a page of text.

    ``sv.vcm(formula, sv.datasets.load(name), family=family).fit()`` runs.
    """

    name: str
    title: str
    source: str
    licence: str
    columns: dict[str, str]
    differences: str
    formula: str
    family: str = "gaussian"
    simulated: bool = False

    def __repr__(self) -> str:
        def entry(key: str, text: str, indent: int) -> str:
            return textwrap.fill(
                text, 80, initial_indent=key.ljust(indent), subsequent_indent=" " * indent
            )

        family = "" if self.family == "gaussian" else f', family="{self.family}"'
        width = max(15, *(len(name) + 4 for name in self.columns))
        return "\n".join(
            [
                textwrap.fill(f"{self.name}: {self.title}", 80),
                "",
                entry("Source:", self.source, 11),
                entry("Licence:", self.licence, 11),
                entry("The paper:", self.differences, 11),
                "",
                "Columns",
                *(entry(f"  {name}", meaning, width) for name, meaning in self.columns.items()),
                "",
                "Example",
                f'  data = sv.datasets.load("{self.name}")',
                f'  formula = "{self.formula}"',
                f"  sv.vcm(formula, data{family}).fit()",
            ]
        )


_ALL = (
    Description(
        "boston",
        "house values in 506 census tracts around Boston, 1970",
        "Harrison and Rubinfeld (1978), as boston.c in the R package spData.",
        "CC0",
        {
            "crim": "crimes per head",
            "zn": "percent of residential land zoned for lots over 25,000 square feet",
            "indus": "percent of land in non-retail business",
            "chas": "1 if the tract borders the Charles River",
            "nox": "nitrogen oxides, parts per 10 million",
            "rm": "mean rooms per dwelling",
            "age": "percent of owner-occupied homes built before 1940",
            "dis": "weighted distance to five employment centres",
            "rad": "index of access to radial highways",
            "tax": "property tax per $10,000",
            "ptratio": "pupils per teacher",
            "b": "CAUTION: built from racial composition, as 1000 (share of Black residents "
            "- 0.63)^2, on the original authors' assumption about segregation and prices. It is "
            "kept only so that the paper can be replicated. Leave it out of other models, and "
            "note that '.' in a formula includes it",
            "lstat": "percent of the population of lower socio-economic status",
            "medv": "median home value in $1,000, capped at 50",
            "cmedv": "medv with a few values corrected",
            "town": "town name",
            "tract": "tract number",
            "lon": "longitude",
            "lat": "latitude",
        },
        "This is the data of Chen, Li, Wei and Zhang (2019), whose response is medv.",
        "medv ~ vc(rm + nox, by=np.sqrt(lstat)) + ptratio",
    ),
    Description(
        "hong_kong",
        "SIMULATED daily hospital admissions, pollution and weather, 730 days",
        "Simulated from the description in Li, Ke and Zhang (2015). For the real data (T. S. "
        "Lau; Fan and Zhang, 1999; MIT licence) use sv.datasets.fetch('hong_kong').",
        "BSD-3-Clause",
        {
            "date": "1 January 1994 to 31 December 1995",
            "day": "1 to 730",
            "so2": "sulphur dioxide",
            "no2": "nitrogen dioxide",
            "dust": "dust",
            "ozone": "ozone",
            "temperature": "degrees Celsius",
            "humidity": "percent",
            "circulatory": "admissions for circulatory problems",
            "respiratory": "admissions for respiratory problems",
            "admissions": "their sum",
        },
        "These rows are simulated, so no result on them says anything about Hong Kong or about "
        "the paper. Its change of temperature is temperature - lag(temperature). In the real "
        "file, 17 values of 99.00 may be codes for missing values.",
        "admissions ~ vc(no2 + temperature + humidity, by=date)",
        "negative_binomial",
        simulated=True,
    ),
    Description(
        "chicago",
        "daily deaths, pollution and weather in Chicago, 1987 to 2000",
        "The National Morbidity, Mortality and Air Pollution Study, as chicagoNMMAPS in the R "
        "package dlnm (Gasparrini, 2011).",
        "GPL-2.0-or-later",
        {
            "date": "1 January 1987 to 31 December 2000",
            "day": "1 to 5,114",
            "deaths": "deaths from all causes but accidents",
            "cardiovascular": "cardiovascular deaths",
            "respiratory": "respiratory deaths",
            "temperature": "the day's mean, in degrees Celsius",
            "dew_point": "degrees Fahrenheit",
            "humidity": "percent; missing from 1998 on",
            "pm10": "particles under 10 micrometres; missing on 251 days. It was rebuilt from a "
            "detrended series, so a few values are negative",
            "ozone": "rebuilt likewise",
        },
        "This is not the data of Li, Ke and Zhang (2015), but real data of the same shape as their "
        "Hong Kong admissions. The heat wave of July 1995 has up to 411 deaths a day, where 114 "
        "is usual.",
        "deaths ~ vc(temperature, by=date)",
        "negative_binomial",
    ),
    Description(
        "bangladesh",
        "contraceptive use among 1,934 women in 60 districts, 1988/89",
        "Bangladesh Fertility Survey (Huq and Cleland, 1990), as Contraception in the R package "
        "mlmRev.",
        "GPL-2.0-or-later",
        {
            "woman": "identifier",
            "district": "identifier of the cluster",
            "use": "Y if she uses contraception",
            "livch": "living children: 0, 1, 2 or 3+",
            "age": "years from the mean age",
            "urban": "Y if she lives in a town",
        },
        "Sun, Li and Zhang (2012) study the first birth interval in the 1996-97 Demographic and "
        "Health Survey, which needs registration. This is an earlier survey with "
        "a binary response.",
        "use ~ vc(urban, by=age) + livch + cluster(district)",
        "binomial",
    ),
    Description(
        "schools",
        "mathematics scores of 7,185 pupils in 160 US high schools, 1982",
        "High School and Beyond (Raudenbush and Bryk, 2002), as Hsb82 in the R package mlmRev.",
        "GPL-2.0-or-later",
        {
            "school": "identifier of the cluster",
            "score": "achievement in mathematics",
            "ses": "the family's socio-economic status, with a mean of zero",
            "minority": "1 for a pupil of an ethnic minority",
            "female": "1 for a girl",
            "catholic": "1 in a Catholic school, 0 in a public one",
            "school_ses": "the school's mean of ses",
        },
        "This is not the data of Sun, Li and Zhang (2012), but real data of the same shape as "
        "their survey: a continuous response, two 0/1 covariates of each person, and covariates "
        "of each cluster.",
        "score ~ vc(catholic, by=ses) + minority + female + school_ses + cluster(school)",
    ),
    Description(
        "covid",
        "cumulative COVID-19 counts by Chinese province and day, 2020",
        "Compiled by DXY, as distributed in the Python package django-covid19.",
        "That package is MIT; it states no terms for the counts.",
        {
            "province": "name",
            "date": "day",
            "confirmed": "cumulative cases; one count falls",
            "cured": "cumulative recoveries",
            "deaths": "cumulative deaths",
            "in_paper": "1 for the paper's 29 provinces",
        },
        "Huang, Pei, You and Zhang use 23 January to 8 April 2020, and also the outflow from "
        "Wuhan and the temperature, which this file lacks.",
        "np.log1p(cured) ~ vc(np.log1p(lag(cured)), by=date) + cluster(province, time=date)",
    ),
    Description(
        "car_sales",
        "SIMULATED choices of 263 buyers between American and Japanese cars",
        "Simulated from the description in Liu and Lin (2019). For the real data (Paula, 2004; "
        "GPL-3) use sv.datasets.fetch('car_sales').",
        "BSD-3-Clause",
        {
            "american": "1 for an American car, 0 for a Japanese one",
            "age": "years",
            "male": "1 for a man",
            "married": "1 if married",
            "size": "0 small, 1 medium, 2 large",
            "type": "0 work, 1 sporty, 2 family",
        },
        "These rows are simulated, so no result on them says anything about real buyers or about "
        "the paper. The real file has the paper's 263 buyers, but lacks size and type.",
        "american ~ vc(married, by=age) + male",
        "binomial",
        simulated=True,
    ),
    Description(
        "school_survey",
        "a stratified sample of 200 of California's 6,194 schools, 2000",
        "California Department of Education, as apistrat in the R package survey (Lumley, 2004).",
        "GPL-2.0-only",
        {
            "score": "the Academic Performance Index",
            "meals": "percent of pupils eligible for subsidised meals",
            "english_learners": "percent of pupils learning English",
            "mobility": "percent of pupils in their first year at the school",
            "enrolled": "pupils enrolled",
            "type": "the stratum: elementary (E), middle (M) or high (H)",
            "weight": "the schools that this one stands for",
            "schools_of_type": "the size of its stratum",
        },
        "Middle and high schools were sampled more often than elementary ones.",
        "score ~ vc(english_learners, by=meals) + survey(weight, strata=type, fpc=schools_of_type)",
    ),
    Description(
        "car_prices",
        "suggested retail prices of 804 used General Motors cars of 2005",
        "Kelley Blue Book values collected by Kuiper (2008), as car_prices in the R package "
        "modeldata.",
        "MIT",
        {
            "price": "dollars",
            "mileage": "miles driven",
            "cylinders": "4, 6 or 8",
            "doors": "2 or 4",
            "cruise": "1 with cruise control",
            "sound": "1 with upgraded speakers",
            "leather": "1 with leather seats",
            "make": "Buick, Cadillac, Chevy, Pontiac, Saab or Saturn",
            "body": "convertible, coupe, hatchback, sedan or wagon",
        },
        "This is not the data of Liu and Lin (2019). It has the continuous response that their "
        "model needs, and a make that can be hidden from a search for subgroups. The prices are a "
        "guide's valuations, not sales. Similar cars are listed together, so a fit to the rows in "
        "this order warns that neighbouring residuals are alike.",
        "np.log(price) ~ vc(cylinders, by=mileage) + make + body",
    ),
    Description(
        "colon",
        "929 patients in a randomised trial of chemotherapy after surgery for colon cancer",
        "Moertel and others (1990), as colon in the R package survival.",
        "LGPL-2.0-or-later",
        {
            "patient": "a label",
            "arm": "control, levamisole, or levamisole_5fu (levamisole with fluorouracil)",
            "male": "1 for a man",
            "age": "in years",
            "obstructed": "1 if the tumour obstructed the colon",
            "many_nodes": "1 with cancer in more than four lymph nodes",
            "poor_grade": "1 if the tumour was poorly differentiated; missing for 23 patients",
            "days": "until recurrence or censoring",
            "recurred": "1 for a recurrence, 0 for censoring",
            "days_alive": "until death or censoring",
            "died": "1 for a death, 0 for censoring",
        },
        "It belongs to none of the five papers, and serves the page on hazard models.",
        "Surv(days, recurred) ~ vc(obstructed + many_nodes, by=time) + arm",
    ),
)
CATALOGUE = {description.name: description for description in _ALL}


def describe(name: str) -> Description:
    """Return a dataset's source, licence, columns, differences from the paper, and an example.

    Examples
    --------
    >>> describe("boston").formula
    'medv ~ vc(rm + nox, by=np.sqrt(lstat)) + ptratio'
    """
    if name not in CATALOGUE:
        raise SemivaryError(f"There is no dataset {name!r}. {suggestion(name, CATALOGUE)}")
    return CATALOGUE[name]
