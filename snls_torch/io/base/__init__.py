"""What all of `io` shares: errors that name the file, and limits of memory and disk."""
