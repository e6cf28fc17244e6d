"""`python -m pfk` is the `pfk` command."""

from pfk.cli import main

if __name__ == "__main__":
    main(prog_name="pfk")
