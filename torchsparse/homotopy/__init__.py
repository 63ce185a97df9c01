"""homotopy."""
