"""Times and calendars: reading them, checking their order, aligning and continuing them."""
