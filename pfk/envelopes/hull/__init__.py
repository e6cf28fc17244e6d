"""The hull: tangents above each backward message, for a scalar state and a concave potential."""
