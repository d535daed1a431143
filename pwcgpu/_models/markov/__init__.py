"""A few levels that are visited again and again: a hidden Markov model, and how it is chosen."""
