"""The estimators behind prices and Greeks.

``sums`` is the estimate itself, a weighted mean of payoffs, and ``derivatives`` decides how each
derivative of it is taken. The other files lower its variance or keep its errors honest.
"""
