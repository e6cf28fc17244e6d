"""The public `log_z`, `marginals` and `filter`, and the checks that the host adds to a sum."""
