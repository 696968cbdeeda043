"""Dates as covariates. All three columns of dates.csv spell the same 24 days."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import numeric
from derive.errors import DataError
from numeric.inputs import read_model
from tests.support import FILES, printed

DATES = FILES / "dates.csv"


def warnings_of(x):
    data = {"x": x, "y": np.sin(np.arange(len(x)))}
    return read_model("y ~ x", data, covariates="x")[1].warnings


def test_iso_dates_are_counted_in_days():
    line = numeric.anova("y ~ g + iso", DATES, covariates="iso")["iso"]
    assert line.test.F == printed("386.81")


@pytest.mark.parametrize("source", [str, pl.scan_csv])
def test_dates_that_are_numbers_get_a_warning(source):
    (warning,) = read_model("y ~ g + ymd", source(DATES), covariates="ymd")[1].warnings
    assert "ymd seems to hold dates, such as 20240112" in warning


@pytest.mark.parametrize("form", ["%Y%m", "%d%m%Y", "%m%d%Y", "%Y%m%d%H%M", "%Y%m%d%H%M%S"])
def test_other_dates_that_are_numbers(form):
    days = pd.date_range("2023-10-05", periods=8, freq="500h")
    assert "seems to hold dates" in warnings_of(days.strftime(form).astype(int))[0]


@pytest.mark.parametrize(
    "values",
    [
        range(20240101, 20240113),
        range(2001, 2013),
        range(200_000, 210_000, 1000),
        np.random.default_rng(0).integers(19e6, 21e6, 12),
    ],
)
def test_numbers_that_keep_step_with_time_or_are_no_dates(values):
    assert warnings_of(list(values)) == ()


@pytest.mark.parametrize("form", ["%Y/%m/%d %H:%M", "%Y.%m.%d", "%d %b %Y", "%d%b%Y", "%B %d, %Y"])
def test_dates_that_have_one_reading(form):
    days = pd.to_datetime(pd.read_csv(DATES)["iso"])
    data = pd.read_csv(DATES).assign(day=days.dt.strftime(form))
    layout = read_model("y ~ day", data, covariates="day")[1].layout
    assert layout.centres["day"] == pytest.approx((days - pd.Timestamp(0)).dt.days.mean())


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%m/%d/%y", "%d-%m-%Y %H:%M", "%d-%b-%y"])
def test_dates_in_another_order_get_advice_on_dates(form):
    with pytest.raises(DataError, match="holds dates such as .* Write them as 2024-03-31"):
        warnings_of(list(pd.date_range("2023-12-20", periods=6).strftime(form)))
