"""The ``torchsparse`` command. Internal: the public surface is its commands and flags."""
