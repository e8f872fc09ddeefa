"""Monte Carlo without finance: draws, blocks of paths, devices and standard errors."""
