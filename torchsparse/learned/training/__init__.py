"""The Lightning modules, and the callback that writes their estimates."""
