"""Write the two simulated stand-ins. Nothing here is computed from the real files' rows.

    python datasets/make_stand_ins.py

The shapes follow what the papers say in words. Levels that they do not give are round,
plausible numbers for a subtropical city and for car buyers.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, special

TARGET = Path(__file__).parents[1] / "semivary" / "datasets" / "data"


def hong_kong(seed=1994):
    """Two years of days, after Li, Ke and Zhang (2015), section 6.

    As they report, NO2 acts most in winter, temperature is mostly protective, a change of
    temperature is harmful, humidity has no seasonal pattern, and the rest have no effect.
    """
    rng = np.random.default_rng(seed)
    date = pd.date_range("1994-01-01", "1995-12-31")
    n = len(date)
    u, winter = np.linspace(0, 1, n), np.cos(2 * np.pi * (np.arange(n) - 20) / 365)

    def weather():
        return signal.lfilter([0.8], [1, -0.6], rng.standard_normal(n))

    smog = weather()
    data = pd.DataFrame({"date": date, "day": np.arange(1, n + 1)})
    for name, level, season in (
        ("so2", 20, 0),
        ("no2", 50, 0.2),
        ("dust", 50, 0.3),
        ("ozone", 25, 0.1),
    ):
        data[name] = level * np.exp(season * winter + 0.2 * smog + 0.3 * weather())
    data["temperature"] = 23 - 6 * winter + 2 * weather()
    data["humidity"] = np.clip(78 - 4 * winter + 8 * weather(), 30, 98)
    data = data.round(dict.fromkeys(data.columns[2:], 2))
    log_mean = np.log(250) + 0.3 * (u - 0.5)
    log_mean += 0.002 * (1 + 0.8 * winter) * (data.no2 - 50)
    log_mean -= 0.008 * (1 + np.sin(4 * np.pi * u) ** 2) * (data.temperature - 23)
    log_mean += 0.015 * (0.5 + u) * data.temperature.diff().fillna(0)
    log_mean += 0.003 * np.sin(3 * np.pi * u) * (data.humidity - 78)
    total = rng.poisson(np.exp(log_mean) * rng.gamma(200, 1 / 200, n))
    circulatory = rng.binomial(total, 0.45)
    return data.assign(circulatory=circulatory, respiratory=total - circulatory, admissions=total)


def car_sales(seed=2019):
    """263 buyers aged 18 to 60, after Liu and Lin (2019), section 5.

    As they report, about a fifth are over 35; older and married buyers, and those who want a
    large car, lean American; sex and the type of car hardly matter.
    """
    rng, n = np.random.default_rng(seed), 263
    age = np.clip(18 + rng.gamma(4, 3.2, n), 18, 60).round().astype(int)
    married, size = rng.binomial(1, 0.6, n), rng.choice(3, n, p=[0.4, 0.4, 0.2])
    chance = special.expit(-1.2 + 0.08 * (age - 31) + 0.5 * married + 0.8 * size)
    columns = {"american": rng.binomial(1, chance), "age": age, "male": rng.binomial(1, 0.5, n)}
    return pd.DataFrame(columns | {"married": married, "size": size, "type": rng.choice(3, n)})


if __name__ == "__main__":
    for make in (hong_kong, car_sales):
        make().to_csv(TARGET / f"{make.__name__}_simulated.csv", index=False, lineterminator="\n")
