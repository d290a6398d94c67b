"""The penalised inverse problem, and the choice of its weights."""
