"""The search behind :func:`torchsparse.spikes.estimate`: add, fit, prune and judge."""
