"""Drift and hum: what is added to the steps, and is not noise."""
