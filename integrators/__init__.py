"""The two flash integrators. Installed as `iron_mi.integrators`."""
