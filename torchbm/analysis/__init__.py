"""Estimates with honest errors, scaling fits, and log Z."""

from torchbm.analysis.estimates import autocorrelation, estimate, exponential_tau, integrated_tau
from torchbm.analysis.scaling import BinderFit, fit_binder, fit_dynamic_exponent

__all__ = [
    "BinderFit",
    "autocorrelation",
    "estimate",
    "exponential_tau",
    "fit_binder",
    "fit_dynamic_exponent",
    "integrated_tau",
]
