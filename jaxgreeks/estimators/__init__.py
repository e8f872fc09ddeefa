"""The estimators behind prices and Greeks. Each file opens with its formula.

``sums`` is the estimate itself, a weighted mean of payoffs, and ``derivatives`` decides how each
derivative of it is taken. The other files lower its variance or keep its errors honest.
"""
