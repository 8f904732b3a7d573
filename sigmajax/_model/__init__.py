"""What users write: a model, and the equations that it comes from."""
