"""`python -m pwcgpu` is the command line."""

from ._cli import run

if __name__ == "__main__":
    run()
