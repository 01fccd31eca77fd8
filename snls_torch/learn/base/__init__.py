"""What all learning shares: the module, its data, its losses and the trainer."""
