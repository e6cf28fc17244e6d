"""Monte Carlo studies of polymer exponents, behind the public `pfk.study` and `pfk.report`."""
