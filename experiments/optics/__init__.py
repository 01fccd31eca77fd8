"""Light in fibres: a supercontinuum, the jitter of amplified solitons, and a pulse that is designed by gradient."""
