"""The unknowns of a fit, and the Mitsuba scene that renders them."""
