"""The two stages of gradient descent."""
