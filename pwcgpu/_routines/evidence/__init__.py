"""The passes over samples and segments by which `denoise` weighs its models."""
