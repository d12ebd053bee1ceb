"""Merton's (1974) model of a firm, with a latent asset value and a pricing error."""
