"""Questions answered from the full model, which no agent has."""
