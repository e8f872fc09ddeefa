"""Defaults that can be told from the same number given on purpose."""


class Unstated(float):
    """A default that gives way to what a file states."""


class UnstatedCount(int):
    """A default count that gives way to what the other arguments call for."""


RATE, MATURITY = Unstated(0), Unstated(1)
