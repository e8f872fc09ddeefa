"""The clearing fixed point and its derivative rule."""
