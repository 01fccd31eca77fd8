"""The kernel generator: `record` turns torch code into a `graph`, `schedule` orders it, and a target emits it."""
