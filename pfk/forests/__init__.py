"""The paper's method, coupling from the past on branching forests. Read `algorithm` first."""
