"""The training photographs, and what is known of them before a fit."""
