"""What the terminal and the page both say of a forecast."""

from femsir.inference.results import Forecast


def parameters_in_words(forecast: Forecast) -> str:
    """Their values from the rows up to the last origin; empty if none is estimated."""
    return ", ".join(f"{name} = {value:.4g}" for name, value in forecast.predictions[-1].parameters.items())


def scores_in_words(forecast: Forecast) -> str:
    scores = forecast.scores
    wins = sum(score.wis < score.baseline_wis for score in scores)
    if wins == len(scores):
        return "The forecast did better than repeating the last value at every horizon."
    if wins == 0:
        return "The forecast did no better than repeating the last value at any horizon."
    return f"The forecast did better than repeating the last value in {wins} of these {len(scores)} rows."
