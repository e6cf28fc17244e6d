"""The very large and very small numbers by which the grid envelope keeps clear of overflow."""

# Stands for infinity in a mean or a log. Its square is still finite, so a residual can be squared.
# A log potential below minus this is a potential of 0: outward rounding never gives -inf itself.
HUGE = 1e150
LARGEST_LOG = 1e300  # a log weight of this size can still be added to a few others

# These guard the estimates by which knots are placed. They affect the cost, and never the law.
LARGE = 1e100  # a cap on a state or a log potential, so that weighted sums stay finite
SMALL = 1e-100  # keeps a divisor above 0
WORST_LOSS = 1e12  # a cap on a cell's lost log acceptance, whose roots give numbers of knots
