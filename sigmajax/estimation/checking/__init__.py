"""How far a rule's likelihood, and an estimate that rests on it, are from the exact ones."""
