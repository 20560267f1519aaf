"""The two stages of a fit."""
