"""The finest level of the materials, solved for each node from all the photographs that show it."""
