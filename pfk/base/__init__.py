"""What everything else stands on: errors, the runtime and random numbers."""
