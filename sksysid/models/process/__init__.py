"""Gains, lags and dead times: the model, its starts and its report."""
