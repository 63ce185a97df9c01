"""The release's number, where every layer can import it. The build reads it here too."""

VERSION = "0.3.0"
