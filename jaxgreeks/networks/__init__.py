"""Network generators and the reconstruction of exposures."""
