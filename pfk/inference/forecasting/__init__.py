"""Forecasts, and new observations at the data's own times."""

from pfk.inference.forecasting.matching import own_models
from pfk.inference.forecasting.predictive import Forecast, forecast, posterior_predictive

__all__ = ["Forecast", "forecast", "own_models", "posterior_predictive"]
