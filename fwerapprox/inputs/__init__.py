"""Tables, IDs and other programs' results, and the join that makes a study."""
