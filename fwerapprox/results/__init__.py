"""Result types, and the files that hold them."""
