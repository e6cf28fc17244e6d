"""Monte Carlo studies of polymer exponents. `pfk.study` and `pfk.report` are the way in."""
