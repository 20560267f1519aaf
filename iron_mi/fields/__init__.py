"""The torch modules. Positions are 3×N in the unit ball; nothing here knows of cameras or scenes."""
