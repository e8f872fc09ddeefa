"""External assets, their volatilities, jumps and correlation from market data."""

from jaxgreeks.calibration.fit import calibrate
from jaxgreeks.calibration.history import calibrate_history
from jaxgreeks.calibration.implied import implied_market
from jaxgreeks.calibration.result import Calibration

__all__ = ["Calibration", "calibrate", "calibrate_history", "implied_market"]
