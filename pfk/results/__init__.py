"""What every method returns, and what each must offer."""
