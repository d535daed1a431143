"""What the noise may be besides even, Gaussian and white or AR(1)."""
