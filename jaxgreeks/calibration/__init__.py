"""External assets and their volatilities from observed equity, through the network."""

from jaxgreeks.calibration.fit import Calibration, calibrate

__all__ = ["Calibration", "calibrate"]
