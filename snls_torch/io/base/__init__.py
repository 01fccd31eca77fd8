"""What all of `io` shares: errors that name the file, the meaning of names, and limits of memory and disk."""
