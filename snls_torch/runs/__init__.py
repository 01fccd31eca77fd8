"""Long runs on the disk: from settings to a simulation, shared among processes, saved as it goes."""
