"""Changes of the SDF that gradient descent cannot make."""
