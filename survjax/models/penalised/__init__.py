"""`coxnet`: penalised paths, and the choice of a penalty."""
