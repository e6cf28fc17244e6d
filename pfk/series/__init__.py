"""Observed series: read from files as people save them, and put in order of time."""
