"""What every layer shares: arrays, guards and atomic files. Nothing here knows finance."""
