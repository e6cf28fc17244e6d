"""The Gaussian envelope, in layers around the mode. docs/envelopes.md has the proof."""
