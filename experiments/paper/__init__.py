"""The experiments and theorems of Armstrong-Goodall and Bruned."""
