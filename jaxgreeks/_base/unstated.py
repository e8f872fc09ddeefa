"""Defaults that can be told from the same number given on purpose."""


class Unstated(float):
    """A default that gives way to what a file states."""


RATE, MATURITY = Unstated(0), Unstated(1)
