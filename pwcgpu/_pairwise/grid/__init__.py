"""Σⱼ wⱼ φ(pointᵢ − sourceⱼ) for any φ in linear time, as a convolution over boxes of values."""
