"""What the models with a network share: encoders, objectives and stored weights."""
