"""The local market of an energy community with rental fleets, after Zanvettor et al. 2022 (Energies)."""
