"""What can be learnt of a user's functions: their programs, and bounds on their values."""
