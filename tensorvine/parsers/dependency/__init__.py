"""What the dependency models share: constraints, and the decoding of arc scores."""
