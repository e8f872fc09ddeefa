"""Asset values and volatilities from equity prices."""
