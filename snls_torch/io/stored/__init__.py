"""The run format: its settings and layout, and how it is written and read."""
