"""Evidence for models: marginal likelihoods, and measures that lean less on the prior."""
