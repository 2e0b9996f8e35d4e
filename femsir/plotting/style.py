"""The colours and the axes that all the pictures share."""

import datetime
from typing import Any

import numpy as np
from matplotlib import dates, ticker

from femsir.arrays import Array

LIMIT = "#14305a"
GAUSSIAN_BAND = "#7fa9e0"
RUNS = "#e8720c"
CASES = "#b5271d"
GREY = "#d0d0d0"
BORDERS = "#4a4a4a"
DENSITY_COLOURS = "YlOrRd"

PLAIN_NUMBERS = "{x:,.10g}"

LONGEST_SMALL_TITLE = 25
# With fewer, matplotlib finds no interval for some spans.
_MOST_DATE_TICKS = {dates.YEARLY: 5, dates.MONTHLY: 5, dates.DAILY: 6, dates.HOURLY: 6, dates.MINUTELY: 6}


def along_time(begin: datetime.date | None, times: Array) -> Array:
    """Where times go on the horizontal axis: at their dates, if the model has dates."""
    return times + dates.date2num(np.datetime64(begin)) if begin else times


def label_time(axes: Any, begin: datetime.date | None, with_title: bool = True) -> None:
    """Finish a plot whose horizontal axis is `along_time`."""
    if begin:
        locator = dates.AutoDateLocator(minticks=2, maxticks=_MOST_DATE_TICKS)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=with_title))
    elif with_title:
        axes.set_xlabel("time")
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)


def label_colour_bar(bar: Any, unit: str) -> None:
    bar.minorticks_off()
    if 0.1 < bar.norm.vmax < 1e7:
        bar.formatter = ticker.StrMethodFormatter(PLAIN_NUMBERS)
    bar.set_label(unit, fontsize=9, parse_math=False)
    bar.ax.tick_params(labelsize=8)


def set_title(axes: Any, title: str, is_small: bool = False) -> None:
    """On a small panel a long title loses its middle, since both ends may be needed to tell it from the others."""
    if is_small and len(title) > LONGEST_SMALL_TITLE:
        title = f"{title[:8]}…{title[9 - LONGEST_SMALL_TITLE :]}"
    # Given its height, matplotlib does not measure the axes again to place it.
    axes.set_title(title, loc="left", y=1, fontweight="bold", fontsize=9 if is_small else 11, parse_math=False)


def frame_zeros(axes: Any) -> None:
    """If all that is drawn is zero, show the axis from 0 to 1, and no negative numbers."""
    if axes.dataLim.ymin == axes.dataLim.ymax == 0:
        axes.set(ylim=(-0.04, 1), yticks=[0, 1])


def shrink_ticks(axes: Any) -> None:
    axes.tick_params(labelsize=8)
    axes.locator_params(axis="y", nbins=4)


def people_format() -> ticker.Formatter:
    """Head counts in full, but round millions as "2.5 M"."""

    def written(value: float, position: Any) -> str:
        is_round = abs(value) >= 1e6 and round(value) % 1000 == 0
        text = f"{value / 1e6:,.10g} M" if is_round else PLAIN_NUMBERS.format(x=value)
        return text.replace("-", "−", 1) if value < 0 else text

    return ticker.FuncFormatter(written)


def rounded(value: float) -> str:
    """To three digits, or to a whole number if it has more. NaN is left empty."""
    if np.isnan(value):
        return ""
    digits = f"{abs(value):,.0f}" if abs(value) >= 100 else f"{abs(value):.3g}"
    return f"−{digits}" if value < 0 else digits


def counted(number: int, noun: str) -> str:
    """As in "1 run" and "2 runs"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
