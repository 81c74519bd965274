"""The maps Φ from a point to the weights of the latent tensor."""
