"""Judging an answer: the Nash gap, the error against an exact answer, and the paper's metrics."""

from pyg_ntm.evaluation.gap import NashGap, nash_gap
from pyg_ntm.evaluation.judging import residuals
from pyg_ntm.evaluation.metrics import PathErrors, mre, rmse, strategy_error

__all__ = ["NashGap", "PathErrors", "mre", "nash_gap", "residuals", "rmse", "strategy_error"]
