"""The three formats in which providers are asked and answer."""
