"""The choice of a penalty's weight."""
