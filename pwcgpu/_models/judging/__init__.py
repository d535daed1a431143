"""The criterion that compares fits, and the clues that a fit leaves."""
