"""Pictures of a stored run, in files and in TensorBoard."""
