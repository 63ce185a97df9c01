"""What every package shares. Its public names are exported by ``torchsparse`` itself."""
